/** How a wait may end without success. A wait that rejects has had no effect. */
export interface WaitOptions {
  /** Rejects the wait with `signal.reason`, even if it was aborted beforehand and the resource is free. */
  signal?: AbortSignal | undefined;
  /** Milliseconds to wait before rejecting with `TimeoutError`. Zero or less means "now or never". */
  timeout?: number | undefined;
}

/** Options of the callback forms, such as `withLock`. */
export interface HoldOptions extends WaitOptions {
  /**
   * Milliseconds that the callback may run. When they pass, its signal aborts and the caller gets
   * `TimeoutError`, but nobody else enters until the callback has settled.
   */
  holdTimeout?: number | undefined;
}

/** A waiter's rank in the line. */
export interface PriorityOptions {
  /** Higher goes first, and equals go in order of arrival. Default 0. */
  priority?: number | undefined;
}

/** How much of a counted resource one call takes. */
export interface WeightOptions {
  /** A whole number, zero or more. Default 1. */
  weight?: number | undefined;
}

/** Options that every constructor takes. */
export interface NameOptions {
  /** Shown in errors and diagnostics. */
  name?: string | undefined;
}

/** Constructor options of locks, semaphores and limiters. */
export interface LockOptions extends NameOptions {
  /** With this many waiters queued, a further wait rejects at once with `OverloadError`. Default unlimited. */
  maxWaiters?: number | undefined;
}

/** The constructor option that gives every call a time limit. */
export interface DefaultsOptions {
  /**
   * The `timeout` and `holdTimeout` of each call that gives none. `holdTimeout` applies to callback forms only.
   * A call lifts a default by passing `Infinity`.
   */
  defaults?: { timeout?: number | undefined; holdTimeout?: number | undefined } | undefined;
}

/** Proof of holding a lock or permits, and the only way to give them back. */
export interface Guard {
  /** Gives back what is held. A second call does nothing. */
  release(): void;
  /** Whether `release` has been called. */
  readonly released: boolean;
  /** Aborts with the caller's signal or when `holdTimeout` passes. Aborting does not release. */
  readonly signal: AbortSignal;
  /** Releases at the end of the block: `using guard = await mutex.lock()`. */
  [Symbol.dispose](): void;
}

/** What `Mutex` and each side of a read-write lock have in common. */
export interface Lock<G extends Guard = Guard> {
  /**
   * Waits for the lock.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  lock(options?: WaitOptions): Promise<G>;
  /** Takes the lock if it is free and nobody is waiting. */
  tryLock(): G | undefined;
  /**
   * Runs `fn` under the lock, and releases when it has settled.
   *
   * Cancellation: while waiting, as `lock`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLock<T>(fn: (guard: G) => T | PromiseLike<T>, options?: HoldOptions): Promise<T>;
}
