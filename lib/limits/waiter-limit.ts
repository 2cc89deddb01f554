// `maxWaiters` for a scheduler. It bounds the tickets that really wait: in their key's queue, or in a source's line.
//
// Redis takes a round trip to say whether a call must wait. Until then that ticket does not count, and nor do
// the tickets that wait only for its answer. So a burst that fits is never refused. If the answer is that they
// must wait, the newest are refused then.
import { tooManyWaiters } from '../core/failures.js';
import type { Capacity } from './capacity.js';
import type { KeyQueue } from './key-queue.js';
import type { Ticket } from './ticket.js';

type Key = KeyQueue<Ticket>;

/** The tickets that are asking a source. */
interface Asking {
  /** How many wait in a source's line. */
  readonly waiting: number;
  isUndecided(ticket: Ticket): boolean;
}

export class WaiterLimit {
  readonly #capacity: Capacity;
  readonly #asking: Asking;
  readonly #isShared: boolean;

  /** @param isShared Whether the tickets of all keys count together. */
  constructor(capacity: Capacity, asking: Asking, isShared: boolean) {
    this.#capacity = capacity;
    this.#asking = asking;
    this.#isShared = isShared;
  }

  /** The number that `maxWaiters` bounds, after `newcomers` more tickets have joined the queue of `key`. */
  count(key: Key, newcomers: number = 0): number {
    const waiting = this.#isShared
      ? key.partOf.queued + this.#asking.waiting
      : key.size + key.waitingInSources;
    return waiting + newcomers - Math.min(key.size + newcomers, this.#roomBehindAsker(key));
  }

  hasRoom(key: Key): boolean {
    const { maxWaiters } = key.identity;
    return maxWaiters === Infinity || this.count(key, 1) <= maxWaiters;
  }

  /**
   * Refuses the newest tickets of a key that has too many waiting. Those with the default priority go first.
   * If that is not enough, it refuses `latest` too.
   */
  trim(latest: Ticket): void {
    const { key } = latest;
    while (this.count(key) > key.identity.maxWaiters) {
      const queued = (key.last as Ticket | undefined) ?? key.toArray().at(-1);
      const newest = queued && !queued.request?.isRetry ? queued : latest;
      if (newest.queue === undefined || newest.request?.isRetry) return;
      newest.abort(tooManyWaiters(key.identity));
    }
  }

  /** How many queued tickets could go at once, if the source that their key is asking has room. */
  #roomBehindAsker(key: Key): number {
    const { asker } = key;
    if (asker === undefined || !this.#asking.isUndecided(asker)) return 0;
    // A ticket that asks its key's source has no slots yet.
    const slotsOfAsker = asker.needsKeySource ? asker.payload : 0;
    return Math.max(this.#capacity.freeSlots(key) - slotsOfAsker, 0);
  }
}
