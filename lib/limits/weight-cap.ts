import { badArgument } from '../core/check.js';
import { type Waiter, withdrawTogether } from '../core/waiter.js';

function tooHeavy(weight: number, limit: number): Error {
  return badArgument('weight', `at most ${limit}`, weight, RangeError);
}

/** A weight above the limit could never start, and would hold up every task behind it. */
export function checkWeight(weight: number, limit: number): void {
  if (weight > limit) throw tooHeavy(weight, limit);
}

/** Fails the waiters that a lowered limit has left too heavy. */
export class WeightCap {
  /** No waiter weighs more than this. So a limit can change often, without a walk over a long queue. */
  #heaviest = 1;

  /** Call it for each weight that may come to wait. */
  note(weight: number): void {
    if (weight > this.#heaviest) this.#heaviest = weight;
  }

  lowerTo(limit: number, waiters: () => Waiter<number>[]): void {
    if (this.#heaviest <= limit) return;
    this.#heaviest = limit;
    withdrawTogether(() => {
      for (const waiter of waiters()) {
        if (waiter.queue && waiter.payload > limit) waiter.abort(tooHeavy(waiter.payload, limit));
      }
    });
  }
}
