import { checkLimit, checkWait } from '../core/check.js';
import { present } from '../core/present.js';
import type { WaitOptions } from '../core/types.js';
import { Waiter } from '../core/waiter.js';
import { takeBatch } from './batch.js';
import type { Channel } from './channel.js';
import { clause } from './clause.js';
import { iterate } from './iterator.js';
import type { AsyncQueue, BatchOptions, SelectClause } from './types.js';

/** Shared by every put that does not wait, which then allocates nothing. */
const accepted = /* @__PURE__ */ Promise.resolve();

/** The methods of `AsyncQueue`, which documents them. */
export abstract class BaseQueue<T> implements AsyncQueue<T> {
  readonly #channel: Channel<T>;

  static {
    present(this.prototype, (queue) => ({
      name: queue.#channel.identity.name,
      size: queue.size,
      capacity: queue.capacity,
      waitingConsumers: queue.waitingConsumers,
      waitingProducers: queue.waitingProducers,
      isClosed: queue.isClosed,
    }));
  }

  /** @internal */
  constructor(channel: Channel<T>) {
    this.#channel = channel;
  }

  get size(): number {
    return this.#channel.store.size;
  }

  get capacity(): number {
    return this.#channel.capacity;
  }

  get remainingCapacity(): number {
    return this.capacity - this.size;
  }

  get waitingConsumers(): number {
    return this.#channel.consumers.size;
  }

  get waitingProducers(): number {
    return this.#channel.producers.size;
  }

  get isClosed(): boolean {
    return this.#channel.isClosed;
  }

  put(item: T, options?: WaitOptions): Promise<void> {
    const channel = this.#channel;
    try {
      const entry = channel.prepare(item, options);
      checkWait(options, channel.producers.identity);
      return channel.offer(entry) ? accepted : channel.parkProducer(new Waiter(entry), options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  offer(item: T): boolean {
    return this.#channel.offer(this.#channel.prepare(item));
  }

  take(options?: WaitOptions): Promise<Awaited<T>> {
    const channel = this.#channel;
    try {
      checkWait(options, channel.consumers.identity);
      const item = channel.poll();
      return item === undefined ? channel.parkConsumer(new Waiter(item), options) : Promise.resolve(item);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  takeBatch(max: number, options?: BatchOptions): Promise<T[]> {
    return takeBatch(this.#channel, max, options);
  }

  poll(): T | undefined {
    return this.#channel.poll();
  }

  peek(): T | undefined {
    return this.#channel.store.peek();
  }

  drain(max: number = Infinity): T[] {
    return this.#channel.drain(checkLimit('max', max, 0));
  }

  remove(item: T): boolean {
    const { store } = this.#channel;
    const place = store.find(item);
    if (place === undefined) return false;
    store.delete(place);
    this.#channel.reconsider();
    return true;
  }

  includes(item: T): boolean {
    return this.#channel.store.find(item) !== undefined;
  }

  clear(): void {
    this.#channel.store.clear();
    this.#channel.reconsider();
  }

  toArray(): T[] {
    return this.#channel.store.toArray();
  }

  close(error?: unknown): void {
    this.#channel.close(error);
  }

  values(options?: Pick<WaitOptions, 'signal'>): AsyncIterableIterator<T> {
    return iterate(this.#channel, options);
  }

  /**
   * `values()`, for `for await`.
   *
   * Cancellation: as `values`.
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<T> {
    return this.values();
  }

  onTake(): SelectClause<T> {
    return clause(this.#channel);
  }

  onPut(item: T): SelectClause<undefined> {
    return clause(this.#channel, () => this.#channel.prepare(item));
  }
}
