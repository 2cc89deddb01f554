import { abortReason } from '../core/abort.js';
import { checkWait } from '../core/check.js';
import type { WaitOptions } from '../core/types.js';
import type { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';

/** Resolves with `result` if `done`, and otherwise waits in `queue`. Checks `options`. */
export function waitUnless<T>(
  done: boolean,
  result: T,
  queue: WaitQueue,
  options: WaitOptions | undefined,
): Promise<T> {
  try {
    checkWait(options, queue.identity);
  } catch (error) {
    return Promise.reject(error);
  }
  return done ? Promise.resolve(result) : queue.park(new Waiter(undefined), options);
}

export function grantAll(queue: WaitQueue, value?: unknown): void {
  for (let waiter = queue.peek(); waiter; waiter = queue.peek()) waiter.grant(value);
}

/** As `checkWait`, for a wait on which an abort has an effect, and so must get further than a bad argument. */
export function checkArrival(options: WaitOptions | undefined): void {
  try {
    checkWait(options);
  } catch (error) {
    if (!options?.signal?.aborted || error !== abortReason(options.signal)) throw error;
  }
}
