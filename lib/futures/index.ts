export { CompletableFuture } from './completable-future.js';
export { ForkJoinPool } from './fork-join-pool.js';
export type { Fork, ForkJoinPoolOptions, ForkJoinTask, TaskFunction } from './fork-join-types.js';
export { TaskGroup, type TaskGroupOptions } from './task-group.js';
export type { CancelOptions, Executor, FutureState, Supplier, SupplyOptions } from './types.js';
