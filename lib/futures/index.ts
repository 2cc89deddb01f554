export { CompletableFuture } from './completable-future.js';
export type { CancelOptions, Executor, FutureState, Supplier, SupplyOptions } from './types.js';
