import { checkLimit, checkNumber, checkWait } from '../core/check.js';
import { now } from '../core/clock.js';
import { Waiter } from '../core/waiter.js';
import type { Channel, ChannelWaiter } from './channel.js';
import type { BatchOptions } from './types.js';

/**
 * A consumer that keeps its place at the head of the line until it is full or has lingered enough. It
 * takes items out as they come: left in the queue, they could not outnumber its capacity.
 */
class Batch<T> extends Waiter<T[]> implements ChannelWaiter {
  dueAt = Infinity;
  readonly #channel: Channel<T>;
  readonly #max: number;
  readonly #linger: number;

  constructor(channel: Channel<T>, items: T[], max: number, linger: number) {
    super(items);
    this.#channel = channel;
    this.#max = max;
    this.#linger = linger;
    if (items.length > 0) this.dueAt = now() + linger;
  }

  override grant(item: T): void {
    const items = this.payload;
    const isFirst = items.push(item) === 1;
    if (this.#linger > 0 && items.length < this.#max) {
      if (isFirst) this.dueAt = now() + this.#linger;
      return;
    }
    // Delayed items can come due together.
    const { store } = this.#channel;
    while (items.length < this.#max) {
      const next = store.shift();
      if (next === undefined) break;
      items.push(next);
    }
    super.grant(items);
  }

  /** Items that have left the queue must reach the caller, so with any in hand a failure delivers them. */
  override fail(error: unknown): void {
    if (this.payload.length > 0) this.withdraw(this.payload);
    else super.fail(error);
  }
}

export function takeBatch<T>(channel: Channel<T>, max: number, options?: BatchOptions): Promise<T[]> {
  try {
    checkLimit('max', max, 1);
    const linger = options?.linger === undefined ? 0 : checkNumber('linger', options.linger, 0);
    checkWait(options, channel.consumers.identity);
    const items = channel.drain(max);
    const isComplete = items.length === max || (items.length > 0 && (linger === 0 || channel.isExhausted));
    return isComplete
      ? Promise.resolve(items)
      : channel.parkConsumer(new Batch(channel, items, max, linger), options);
  } catch (error) {
    return Promise.reject(error);
  }
}
