import { checkWait } from '../core/check.js';
import { now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import { tracer } from '../core/trace.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';

const FIRST_BACK_OFF_MS = 500;
const LONGEST_BACK_OFF_MS = 30_000;

/** Doubles with each try. Up to half is taken off at random, so that clients do not come back together. */
export function backOffDelay(triesSoFar: number): number {
  return Math.min(FIRST_BACK_OFF_MS * 2 ** triesSoFar, LONGEST_BACK_OFF_MS) * (1 - Math.random() / 2);
}

/** The retries that wait outside the scheduler, soonest first. Unlike a `sleep`, they can be counted and cancelled. */
export class BackOffQueue extends WaitQueue<Waiter<number>> {
  readonly #owner: Identity;

  constructor(owner: Identity) {
    // It has no name, or metrics would count the end of each back-off as one more grant.
    super({ ...owner, name: undefined, maxWaiters: Infinity });
    this.#owner = owner;
  }

  async waitUntil(time: number, signal: AbortSignal | undefined): Promise<void> {
    const stopwatch = tracer?.stopwatch(this.#owner);
    try {
      checkWait({ signal });
      const due = this.park(new Waiter(time), { signal }, -time);
      this.reconsider();
      await due;
    } catch (error) {
      stopwatch?.rejected('abort');
      throw error;
    }
  }

  override reconsider(): void {
    for (let head = this.peek(); head && head.payload <= now(); head = this.peek()) head.grant();
    this.reconsiderAt(this.peek()?.payload ?? Infinity);
  }
}
