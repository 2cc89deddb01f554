/**
 * Decides when a task runs. A limiter from `createLimiter` or `p-limit` is one. The task never fails, and
 * returns a promise if its work goes on. If the executor throws or rejects, the stage fails with that error.
 */
export type Executor = (task: () => unknown) => unknown;

/** Work that can be asked to stop through the `signal` that it receives. */
export type Supplier<T> = (context: { readonly signal: AbortSignal }) => T | PromiseLike<T>;

/** Options of `supplyAsync`, `runAsync` and `completeAsync`. */
export interface SupplyOptions {
  /** Where the supplier runs. By default, in a microtask. */
  executor?: Executor | undefined;
  /** Fails the future with `signal.reason`, and aborts the supplier's own signal. */
  signal?: AbortSignal | undefined;
}

/** Options of `cancel` and `orTimeout`. */
export interface CancelOptions {
  /** Also cancels each pending source that is left with no other dependent, and so on up. Default false. */
  upstream?: boolean | undefined;
}

/** How a future stands. `'cancelled'` is a failure with a `CancellationError`. */
export type FutureState = 'pending' | 'fulfilled' | 'rejected' | 'cancelled';
