// Waits that only watch a primitive, such as `whenIdle`. They have a queue of their own, so they take nothing,
// count in no `queueLength`, and are left alone by `cancelWaiters`.
import { checkWait } from './check.js';
import type { Identity } from './identity.js';
import type { WaitOptions } from './types.js';
import { WaitQueue } from './wait-queue.js';
import { Waiter } from './waiter.js';

/** Callers that wait for a count to fall. The owner calls `reconsider` whenever it may have fallen. */
export class CountWatch extends WaitQueue<Waiter<number>> {
  readonly #count: () => number;

  constructor(owner: Identity, count: () => number) {
    // With no name, these waits stay out of the owner's metrics.
    super({ ...owner, name: undefined, maxWaiters: Infinity });
    this.#count = count;
  }

  /** Resolves when the count is below `n`. Checks `options`, and never throws. */
  async whenBelow(n: number, options: WaitOptions | undefined): Promise<void> {
    checkWait(options);
    // `n` is also the priority, so the head is always the first to be due. Only a wait with options has one.
    if (this.#count() >= n) await this.park(new Waiter(n), options ?? {}, n);
  }

  override reconsider(): void {
    for (let head = this.peek(); head && this.#count() < head.payload; head = this.peek()) head.grant();
  }
}

/** Callers of `whenIdle`. The owner calls `reconsider` whenever it may have become idle. */
export class IdleWatch extends CountWatch {
  constructor(owner: Identity, isIdle: () => boolean) {
    super(owner, () => (isIdle() ? 0 : 1));
  }

  wait(options: WaitOptions | undefined): Promise<void> {
    return this.whenBelow(1, options);
  }
}
