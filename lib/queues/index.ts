export { BlockingQueue } from './blocking-queue.js';
export { type DelayOptions, DelayQueue } from './delay-queue.js';
export { Exchanger } from './exchanger.js';
export { PriorityBlockingQueue, type PriorityQueueOptions } from './priority-blocking-queue.js';
export { select, type Selected, type SelectOptions, trySelect } from './select.js';
export { SynchronousQueue } from './synchronous-queue.js';
export { TransferQueue } from './transfer-queue.js';
export type { AsyncQueue, BatchOptions, QueueOptions, SelectClause } from './types.js';
