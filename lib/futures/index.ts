export { CompletableFuture } from './completable-future.js';
export type { Executor, Supplier, SupplyOptions } from './execution.js';
export { ForkJoinPool } from './fork-join-pool.js';
export type { Fork, ForkJoinPoolOptions, ForkJoinTask, TaskFunction } from './fork-join-types.js';
export type { CancelOptions } from './interrupt.js';
export type { FutureState } from './state.js';
export { TaskGroup, type TaskGroupOptions } from './task-group.js';
