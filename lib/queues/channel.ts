// The hand-off behind all five queues: a store, a line of consumers, a line of producers, and one rule.
//
// Between calls, consumers wait only while no item is ready, and producers only while there is no room.
// An item moves and its waiter is granted in one synchronous step, so an abort finds it either not moved
// at all or delivered.
//
// With no capacity, a newcomer deals directly with the head of the other line, and the rule pairs nobody.
// Both lines are then occupied only by one select that takes and puts, which must not meet itself.
import { badArgument, checkLimit } from '../core/check.js';
import { now } from '../core/clock.js';
import { ClosedError } from '../core/errors.js';
import { identify, type Identity } from '../core/identity.js';
import type { WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';
import type { Store } from './store.js';
import type { QueueOptions } from './types.js';

/** A consumer, which is granted an item, or a producer, whose payload is an entry for the store. */
export interface ChannelWaiter extends Waiter {
  /** Called in place of failing it, when `close` has made its wait hopeless. It must leave the line. */
  dismiss?(): void;
  /** For a batch: when it stops waiting for more, and leaves with its payload. */
  readonly dueAt?: number;
}

/** Those who wait on a channel for one thing, which errors and diagnostics call `awaited`. */
export class ChannelLine extends WaitQueue<ChannelWaiter> {
  readonly #channel: Channel<unknown>;

  constructor(channel: Channel<unknown>, awaited: string) {
    super({ ...channel.identity, label: `${awaited} ${channel.identity.label}` });
    this.#channel = channel;
  }

  override reconsider(): void {
    this.#channel.reconsider();
  }
}

export class Channel<T> {
  readonly identity: Identity;
  readonly capacity: number;
  readonly consumers: ChannelLine;
  readonly producers: ChannelLine;
  isClosed = false;
  /** What `close` was given, if anything. */
  failure: unknown = undefined;

  constructor(
    kind: string,
    readonly store: Store<T>,
    options: QueueOptions<T> | undefined,
    fixedCapacity?: number,
  ) {
    this.identity = identify(kind, options);
    // Java's `new Queue(items)` would pass for options, and lose the items.
    if (options && Symbol.iterator in options) throw badArgument('options', 'an options object', options);
    const { capacity = Infinity, items = [] } = options ?? {};
    this.capacity = fixedCapacity ?? checkLimit('capacity', capacity, 1);
    this.consumers = new ChannelLine(this, 'an item of');
    this.producers = new ChannelLine(this, this.capacity ? 'room in' : 'a consumer of');
    if (!items?.[Symbol.iterator]) throw badArgument('items', 'iterable', items);
    for (const item of items) {
      if (!this.offer(this.prepare(item))) {
        throw badArgument('capacity', 'enough for the items', this.capacity, RangeError);
      }
    }
  }

  /** Whether no item will ever come out again. */
  get isExhausted(): boolean {
    return this.isClosed && this.store.size === 0;
  }

  /** Checks an item, and gives the entry that `offer` takes and a waiting producer carries. */
  prepare(item: T, options?: unknown): unknown {
    if (item === undefined) throw badArgument('item', 'a value', item);
    return this.store.prepare ? this.store.prepare(item, options) : item;
  }

  offer(entry: unknown): boolean {
    if (this.isClosed) return false;
    if (this.capacity === 0) {
      const consumer = this.consumers.peek();
      consumer?.grant(entry);
      if (consumer?.dueAt !== undefined) this.reconsider();
      return consumer !== undefined;
    }
    if (this.store.size >= this.capacity) return false;
    this.store.push(entry);
    if (this.consumers.size > 0) this.reconsider();
    return true;
  }

  poll(): T | undefined {
    if (this.#mustQueue()) return undefined;
    const item = this.#shift();
    if (this.producers.size > 0) this.reconsider();
    return item;
  }

  drain(max: number): T[] {
    const items: T[] = [];
    if (this.#mustQueue()) return items;
    try {
      while (items.length < max) {
        const item = this.#shift();
        if (item === undefined) break;
        items.push(item);
      }
    } catch (error) {
      for (const item of items.reverse()) this.store.unshift!(item);
      throw error;
    }
    this.reconsider();
    return items;
  }

  /** Queues a consumer that `poll` or `drain` did not satisfy. Throws if it would wait in vain. */
  parkConsumer<R>(consumer: ChannelWaiter, options: WaitOptions | undefined): Promise<R> {
    if (this.isExhausted) throw this.failure ?? this.closedError();
    const promise = this.consumers.park<R>(consumer, options);
    // What is stored is either not due yet, or came from waiting producers after a `drain`.
    if (this.store.size > 0 || consumer.dueAt !== undefined) this.reconsider();
    return promise;
  }

  /** Queues a producer that `offer` refused. Throws if it would wait in vain. */
  parkProducer(producer: ChannelWaiter, options: WaitOptions | undefined): Promise<void> {
    if (this.isClosed) throw this.closedError();
    return this.producers.park(producer, options);
  }

  close(error: unknown): void {
    if (this.isClosed) return;
    this.isClosed = true;
    // A Node callback passes `null` for no error.
    this.failure = error ?? undefined;
    this.reconsider();
  }

  closedError(): ClosedError {
    const cause = this.failure;
    return new ClosedError(`${this.identity.label} is closed`, cause === undefined ? cause : { cause });
  }

  /** The rule. It runs after every change that could let a waiter go, and when an item or a batch is due. */
  reconsider(): void {
    while (this.#serveProducer() || this.#serveConsumer());
    const { head } = this.consumers;
    this.consumers.reconsiderAt(
      head ? Math.min(head.dueAt ?? Infinity, this.store.nextDue ?? Infinity) : Infinity,
    );
  }

  /** Whether a new consumer has others ahead of it. An item may have come due before its timer rang. */
  #mustQueue(): boolean {
    if (this.consumers.size === 0 || this.capacity === 0) return false;
    this.reconsider();
    return this.consumers.size > 0;
  }

  #shift(): T | undefined {
    if (this.capacity > 0) return this.store.shift();
    const producer = this.producers.peek();
    producer?.grant();
    return producer?.payload as T | undefined;
  }

  #serveProducer(): boolean {
    const producer = this.producers.peek();
    if (producer === undefined) return false;
    if (this.isClosed) return this.#dismiss(producer, undefined);
    if (this.store.size >= this.capacity) return false;
    try {
      this.store.push(producer.payload);
      // The store moves a transfer on, to wait for its consumer.
      if (producer.queue === this.producers) producer.grant();
    } catch (error) {
      producer.abort(error);
    }
    return true;
  }

  #serveConsumer(): boolean {
    const consumer = this.consumers.peek();
    if (consumer === undefined) return false;
    if (this.isExhausted) return this.#dismiss(consumer, this.failure);
    try {
      const item = this.store.shift();
      if (item !== undefined) consumer.grant(item);
      else if (consumer.dueAt !== undefined && consumer.dueAt <= now()) consumer.withdraw(consumer.payload);
      else return false;
    } catch (error) {
      consumer.abort(error);
    }
    return true;
  }

  #dismiss(waiter: ChannelWaiter, error: unknown): true {
    if (waiter.dismiss) waiter.dismiss();
    else waiter.abort(error ?? this.closedError());
    return true;
  }
}
