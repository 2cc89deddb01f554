import { checkWait } from '../core/check.js';
import type { Identity } from '../core/identity.js';
import type { WaitOptions } from '../core/types.js';
import { Waiter } from '../core/waiter.js';

/** The work may fail after the wait has, often with the same error. Only the first failure counts. */
class WorkWaiter extends Waiter<undefined> {
  #hasFailed = false;

  override fail(error: unknown): void {
    if (this.#hasFailed) return;
    this.#hasFailed = true;
    super.fail(error);
  }
}

/**
 * Calls `work` and settles as it does, unless the signal or the timeout of `options` comes first. It stops no
 * work. If the signal has aborted already, `work` is not called.
 */
export async function within<T>(
  work: () => T | PromiseLike<T>,
  identity: Identity,
  options: WaitOptions,
): Promise<T> {
  checkWait(options);
  const waiter = new WorkWaiter(undefined);
  const result = waiter.begin<T>(identity, options);
  try {
    Promise.resolve(work()).then(
      (value) => waiter.grant(value),
      (error) => waiter.abort(error),
    );
  } catch (error) {
    waiter.abort(error);
  }
  return await result;
}
