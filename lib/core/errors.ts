// Names are spelled out because a minifier renames the classes.

/**
 * The base of the library's errors. `instanceof` also knows those of another copy of the package, by their
 * `name` and `code`. A user's own subclass is tested as usual.
 */
export const LibraryError = class extends Error {
  static override [Symbol.hasInstance](value: Partial<Error & { code: unknown }> | undefined): boolean {
    if (super[Symbol.hasInstance](value)) return true;
    const isLibraryClass = Object.getPrototypeOf(this) === LibraryError;
    if (!isLibraryClass || !value?.code || !value.stack) return false;
    const own: typeof value = new this();
    return value.code === own.code && value.name === own.name;
  }
} as unknown as ErrorConstructor;

/** A `timeout` or `holdTimeout` passed. */
export class TimeoutError extends LibraryError {
  override readonly name = 'TimeoutError';
  readonly code = 'UNPARK_TIMEOUT';
  /** `'wait'` if nothing was granted, `'hold'` if a callback overran its `holdTimeout`. */
  readonly phase: 'wait' | 'hold';

  constructor(message?: string, phase: 'wait' | 'hold' = 'wait') {
    super(message);
    this.phase = phase;
  }
}

/** A wait was refused because `maxWaiters` were queued already. */
export class OverloadError extends LibraryError {
  override readonly name = 'OverloadError';
  readonly code = 'UNPARK_OVERLOAD';
}

/** A queue, pool or other resource has been closed. */
export class ClosedError extends LibraryError {
  override readonly name = 'ClosedError';
  readonly code = 'UNPARK_CLOSED';
}

/** A future was cancelled, or a wait was ended by `cancelWaiters`. */
export class CancellationError extends LibraryError {
  override readonly name = 'CancellationError';
  readonly code = 'UNPARK_CANCELLED';
}

/** A method was called when it must not be, such as `Condition.wait` without the lock. */
export class IllegalStateError extends LibraryError {
  override readonly name = 'IllegalStateError';
  readonly code = 'UNPARK_ILLEGAL_STATE';
}

/** Another party left a `CyclicBarrier`, its action failed, or it was reset. */
export class BrokenBarrierError extends LibraryError {
  override readonly name = 'BrokenBarrierError';
  readonly code = 'UNPARK_BROKEN_BARRIER';
}

/** Tasks wait for each other in a cycle. Only `unpark/diagnostics` detects that. */
export class DeadlockError extends LibraryError {
  override readonly name = 'DeadlockError';
  readonly code = 'UNPARK_DEADLOCK';
}
