import type { NameOptions, WaitOptions } from '../core/types.js';

/** Constructor options of a queue that holds items. */
export interface QueueOptions<T> extends NameOptions {
  /** How many items it holds before `put` waits: a whole number from 1 up. Default unlimited. */
  capacity?: number | undefined;
  /** What it starts with. They must fit in `capacity`. */
  items?: Iterable<T> | undefined;
}

/** Options of `takeBatch`. */
export interface BatchOptions extends WaitOptions {
  /** Milliseconds to wait for more items once there is one. Default 0. */
  linger?: number | undefined;
}

declare const outcome: unique symbol;

/** A take or put for `select` to choose, which gives `V`. It does nothing by itself, and can be used again. */
export interface SelectClause<V> {
  /** Carries the type. There is no such property at run time. */
  readonly [outcome]: V;
}

/**
 * What all five queues can do. Every item that was accepted is delivered exactly once, and an item whose
 * `put` was rejected never is. Waiting consumers are served in order, and so are waiting producers.
 *
 * `undefined` is refused as an item, because `poll` and `peek` use it for "none".
 */
export interface AsyncQueue<T> extends AsyncIterable<T> {
  /** How many items it holds. Those of producers that wait for room do not count. */
  readonly size: number;
  /** How many items it can hold: `Infinity` if there is no limit. */
  readonly capacity: number;
  /** `capacity` less `size`. */
  readonly remainingCapacity: number;
  /** How many calls wait for an item. */
  readonly waitingConsumers: number;
  /** How many calls wait to hand over an item. */
  readonly waitingProducers: number;
  /** Whether `close` has been called. There may be items left. */
  readonly isClosed: boolean;

  /**
   * Adds `item`, waiting for room if need be. Rejects with `ClosedError` if the queue closes first.
   *
   * Cancellation: after an abort or timeout the item is not in the queue, and nobody has received it.
   */
  put(item: T, options?: WaitOptions): Promise<void>;
  /** Adds `item` if that needs no waiting. False if the queue is full or closed. */
  offer(item: T): boolean;
  /**
   * Waits for the next item, and removes it. Once the queue is closed and empty, rejects with
   * `ClosedError` or the error given to `close`. An item that is a promise is unwrapped.
   *
   * Cancellation: an abort or timeout removes no item. `Promise.race` cancels nothing: use `select`.
   */
  take(options?: WaitOptions): Promise<Awaited<T>>;
  /**
   * Waits for one item, then up to `linger` ms for more, and resolves with one to `max` of them.
   *
   * Cancellation: before the first item, as `take`. After it, an abort, the timeout or `close` only ends
   * the lingering, and the call resolves with what it has.
   */
  takeBatch(max: number, options?: BatchOptions): Promise<T[]>;
  /** Removes the next item, if one is ready. */
  poll(): T | undefined;
  /** The next item, which stays in the queue. */
  peek(): T | undefined;
  /** Removes the items that are ready, `max` at most. Waiting producers then fill the room. */
  drain(max?: number): T[];
  /** Removes the first occurrence of `item`, found as by `Array.includes`, and says whether there was one. */
  remove(item: T): boolean;
  /** Whether it holds `item`, found as by `Array.includes`. */
  includes(item: T): boolean;
  /** Discards the items. Waiting producers then fill the room. */
  clear(): void;
  /** A copy of the items, in the order in which they would come out. */
  toArray(): T[];
  /**
   * Ends the input: waiting and later puts reject with `ClosedError`. Consumers get the items that are
   * left, and then `error`, or without one `ClosedError`. A second call does nothing.
   */
  close(error?: unknown): void;
  /**
   * Consumes items until the queue is closed and empty, then ends, or throws the error given to `close`.
   *
   * Cancellation: an abort throws `signal.reason` from the loop. Neither that nor leaving the loop closes
   * the queue or loses an item: `return()` withdraws a pending `next()`.
   */
  values(options?: Pick<WaitOptions, 'signal'>): AsyncIterableIterator<T>;
  /**
   * `values()`, for `for await`.
   *
   * Cancellation: leaving the loop loses no item. To abort it, use `values({ signal })`.
   */
  [Symbol.asyncIterator](): AsyncIterableIterator<T>;
  /** A clause for `select` that takes the next item. */
  onTake(): SelectClause<T>;
  /** A clause for `select` that puts `item`. */
  onPut(item: T): SelectClause<undefined>;
}
