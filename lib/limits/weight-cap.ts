import { badArgument, weightOf } from '../core/check.js';
import type { WeightOptions } from '../core/types.js';
import type { WaitQueue } from '../core/wait-queue.js';
import { type Waiter, withdrawTogether } from '../core/waiter.js';

function tooHeavy(weight: number, limit: number): Error {
  return badArgument('weight', `at most ${limit}`, weight, RangeError);
}

/** Keeps out of a queue any weight above the limit, which would hold up everybody behind it for good. */
export class WeightCap {
  /** No queued waiter weighs more, so that a limit can change often without a walk over a long queue. */
  #heaviest = 1;

  /** The checked `weight` option. */
  admit(limit: number, options: WeightOptions | undefined): number {
    const weight = weightOf(options);
    if (weight > limit) throw tooHeavy(weight, limit);
    if (weight > this.#heaviest) this.#heaviest = weight;
    return weight;
  }

  /** Fails the waiters that a changed limit has left too heavy. */
  evict(limit: number, queue: WaitQueue<Waiter<number>>): void {
    if (this.#heaviest <= limit) return;
    this.#heaviest = limit;
    withdrawTogether(() => {
      for (const waiter of queue.toArray()) {
        if (waiter.payload > limit) waiter.abort(tooHeavy(waiter.payload, limit));
      }
    });
  }
}
