import { checkWait } from '../core/check.js';
import { identify } from '../core/identity.js';
import { present } from '../core/present.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';

/**
 * A meeting point at which two tasks swap values. Callers are paired in order of arrival, whatever
 * their roles, so give each pair of tasks its own.
 *
 * @example
 * buffer = await exchanger.exchange(buffer); // a full one for an empty one
 */
export class Exchanger<T> {
  readonly #line: WaitQueue<Waiter<T>>;

  static {
    present(this.prototype, (exchanger) => ({
      name: exchanger.#line.identity.name,
      queueLength: exchanger.#line.size,
    }));
  }

  constructor(options?: NameOptions) {
    const identity = identify('Exchanger', options);
    this.#line = new WaitQueue({ ...identity, label: `a partner at ${identity.label}` });
  }

  /**
   * Waits for another caller, gives it `value`, and resolves with its value. A promise is unwrapped.
   *
   * Cancellation: after an abort or timeout nobody has received `value`.
   */
  exchange(value: T, options?: WaitOptions): Promise<Awaited<T>> {
    try {
      checkWait(options, this.#line.identity);
    } catch (error) {
      return Promise.reject(error);
    }
    const partner = this.#line.peek();
    if (partner === undefined) return this.#line.park(new Waiter(value), options);
    partner.grant(value);
    return Promise.resolve(partner.payload);
  }
}
