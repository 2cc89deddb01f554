// The signal and timeout of work that is not a wait in a queue: a future, a TaskGroup, or a pool's invocation.
import { checkWait } from '../core/check.js';
import { TimeoutError } from '../core/errors.js';
import { rejectNamingAwaiters, waitTimeout } from '../core/failures.js';
import type { Identity } from '../core/identity.js';
import type { WaitOptions } from '../core/types.js';
import { Waiter } from '../core/waiter.js';

/**
 * Marks an error that a cutoff's timer made, and holds the length of the best stack that it has been given. It is
 * a hidden property, because a WeakMap would stay large after a burst of timeouts.
 */
const STACK_LINES = /* @__PURE__ */ Symbol('stackLines');

type CutoffError = TimeoutError & { [STACK_LINES]: number };

function isCutoffError(error: unknown): error is CutoffError {
  return error instanceof TimeoutError && STACK_LINES in error;
}

/**
 * A waiter in no queue. It rejects nothing: it calls `onCutoff`, and the work decides how to end. Call `disarm`
 * when the work is over.
 */
export class Cutoff extends Waiter<(reason: unknown) => void> {
  /** Throws if the options are bad, the signal has aborted, or the timeout is zero or less. */
  constructor(identity: Identity, options: WaitOptions | undefined, onCutoff: (reason: unknown) => void) {
    super(onCutoff);
    checkWait(options);
    if (options?.timeout !== undefined && options.timeout <= 0) throw waitTimeout(identity, options.timeout);
    void this.begin(identity, options);
  }

  override abort(reason: unknown): void {
    const isTimeout = !this.watch?.signal?.aborted;
    if (isTimeout) Object.defineProperty(reason, STACK_LINES, { value: 0, writable: true });
    this.disarm();
    this.payload(reason);
  }
}

/**
 * If `error` is the timeout of a cutoff, gives a promise that rejects with it. Resolve the user's promise with
 * that at once, and the error's stack will name the async functions that await it.
 */
export function timeoutRejection(error: unknown): Promise<never> | undefined {
  if (!isCutoffError(error)) return undefined;
  // Several promises may get this error, and not all of them are awaited. So it keeps the longest stack.
  const probe = new TimeoutError(error.message);
  return rejectNamingAwaiters(probe).catch(() => {
    const lines = String(probe.stack).split('\n').length;
    if (lines > error[STACK_LINES] && !Object.isFrozen(error)) {
      error[STACK_LINES] = lines;
      error.stack = probe.stack;
    }
    throw error;
  });
}

/** Rejects the promise that `resolve` and `reject` belong to, through `timeoutRejection` where that applies. */
export function rejectWith(
  error: unknown,
  resolve: (rejection: Promise<never>) => void,
  reject: (error: unknown) => void,
): void {
  const rejection = timeoutRejection(error);
  if (rejection) resolve(rejection);
  else reject(error);
}
