import { badArgument, checkFunction, textKey } from '../core/check.js';
import { type Defaults, defaultsOf, withDefaults } from '../core/defaults.js';
import { identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import type { HoldOptions, WaitOptions } from '../core/types.js';
import { Coordinator, type Request } from './coordinator.js';
import { lockKeys } from './layout.js';
import type { AnyRedisClient, RedisGuard, RedisKeyedMutexOptions } from './types.js';

/** The `redis` package passes a script's keys as the arguments of one call, and overflows the stack soon after this. */
const MOST_KEYS = 100_000;

/**
 * A `KeyedMutex` that holds across processes. Waiters are served in the order in which they reached Redis.
 * Keys are strings of at most 1,024 characters, or finite numbers, and compare as strings.
 *
 * A hold is a lease that renews itself. It can be lost, so pass `guard.signal` to the work and
 * `guard.fence` to the storage. Take several keys together, never one inside another.
 *
 * @example
 * const accounts = new RedisKeyedMutex(client, { prefix: 'bank' });
 * await accounts.withLocks([from, to], ({ fence }) => transfer(from, to, amount, fence));
 */
export class RedisKeyedMutex {
  readonly #coordinator: Coordinator;
  readonly #redisKey: (key: string, shard?: string) => string;
  readonly #defaults: Defaults | undefined;
  readonly #shard: ((key: string) => string) | undefined;

  static {
    present(this.prototype, (locks) => locks.#coordinator.describe());
  }

  constructor(client: AnyRedisClient, options?: RedisKeyedMutexOptions) {
    const identity = identifyLock('RedisKeyedMutex', options);
    this.#redisKey = lockKeys(options?.prefix);
    this.#defaults = defaultsOf(identity, options);
    this.#shard = options?.shard;
    if (this.#shard !== undefined) checkFunction('shard', this.#shard);
    this.#coordinator = new Coordinator(client, identity, { limit: 1, interval: 0 }, options);
  }

  /** How many calls on this object wait, over all keys. Those of other processes are not counted. */
  get queueLength(): number {
    return this.#coordinator.queueLength;
  }

  /**
   * Waits for the lock on `key`. Release the guard in a `finally`, or declare it with `await using`.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  lock(key: string | number, options?: WaitOptions): Promise<RedisGuard> {
    return this.#coordinator.acquire(() => this.#one(key), withDefaults(this.#defaults, options));
  }

  /** Takes the lock on `key` if it is neither held nor reserved. It waits only for Redis to answer. */
  tryLock(key: string | number): Promise<RedisGuard | undefined> {
    return this.#coordinator.tryAcquire(() => this.#one(key));
  }

  /**
   * Runs `fn` under the lock on `key`, and releases when it has settled. If the lease is lost, this
   * rejects with `LeaseLostError` at once.
   *
   * Cancellation: while waiting, as `lock`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLock<T>(
    key: string | number,
    fn: (guard: RedisGuard) => T | PromiseLike<T>,
    options?: HoldOptions,
  ): Promise<T> {
    return this.#coordinator.run(() => this.#one(key), fn, withDefaults(this.#defaults, options));
  }

  /**
   * Waits for all of `keys`, and holds them under one guard. Such calls cannot deadlock with each other,
   * whatever the order of their keys. Duplicates count once. More than 100,000 keys, or keys of different
   * shards, are a `RangeError`.
   *
   * Cancellation: an abort or timeout takes no key, and frees those that the call had reserved.
   */
  lockAll(keys: Iterable<string | number>, options?: WaitOptions): Promise<RedisGuard> {
    return this.#coordinator.acquire(() => this.#all(keys), withDefaults(this.#defaults, options));
  }

  /**
   * Runs `fn` under the locks on all of `keys`, as `withLock` does under one.
   *
   * Cancellation: while waiting, as `lockAll`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLocks<T>(
    keys: Iterable<string | number>,
    fn: (guard: RedisGuard) => T | PromiseLike<T>,
    options?: HoldOptions,
  ): Promise<T> {
    return this.#coordinator.run(() => this.#all(keys), fn, withDefaults(this.#defaults, options));
  }

  /**
   * Waits until no call on this object holds or waits, and Redis has answered their releases or been silent
   * for about a second. It takes nothing, and does not count as a waiter.
   *
   * Cancellation: an abort or timeout ends this wait alone. `cancelWaiters` and `close` do not end it.
   */
  whenIdle(options?: WaitOptions): Promise<void> {
    return this.#coordinator.activity.whenIdle(options);
  }

  /** Rejects this object's waiting calls with `reason`, by default a `CancellationError`. Holders keep their keys. */
  cancelWaiters(reason?: unknown): void {
    this.#coordinator.cancelWaiters(reason);
  }

  /**
   * Rejects waiting and later calls with `ClosedError`, and leaves the client open. A guard that is still
   * held aborts its signal and stops renewing; its keys are free once it is released or its lease ends.
   */
  close(): Promise<void> {
    return this.#coordinator.close();
  }

  #one(key: unknown): Request {
    const text = textKey(key);
    return { redisKeys: [this.#redisKey(text, this.#shardOf(text))], weight: 1 };
  }

  #all(keys: Iterable<unknown>): Request {
    // A string is iterable too, but nobody means to lock its letters.
    const isIterable = typeof keys === 'object' && typeof keys?.[Symbol.iterator] === 'function';
    const distinct = new Set(isIterable ? Array.from(keys, textKey) : []);
    if (distinct.size === 0) throw badArgument('keys', 'an array or other iterable of one key or more', keys);
    if (distinct.size > MOST_KEYS)
      throw badArgument('the number of keys', `at most ${MOST_KEYS}`, distinct.size, RangeError);
    const shards = new Set(Array.from(distinct, (key) => this.#shardOf(key)));
    // Refuse on a single server too, or the program would only start to fail when it moves to a cluster.
    if (shards.size > 1) {
      throw new RangeError(
        `keys must all be in one shard of ${this.#coordinator.identity.label}, got ${shards.size} shards`,
      );
    }
    const [shard] = shards;
    // Sorted, so that calls for the same keys are renewed together.
    return { redisKeys: [...distinct].sort().map((key) => this.#redisKey(key, shard)), weight: 1 };
  }

  #shardOf(key: string): string | undefined {
    if (!this.#shard) return undefined;
    const shard: unknown = this.#shard.call(undefined, key);
    if (typeof shard === 'string') return shard;
    throw badArgument('the result of shard', 'a string', shard);
  }
}
