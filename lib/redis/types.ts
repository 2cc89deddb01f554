import type { DefaultsOptions, Guard, LockOptions } from '../core/types.js';

/**
 * A client from `ioredis` (`Redis`, `Cluster`) or from `redis` (`createClient`, `createCluster`). It is
 * described by shape, so that these types need neither package.
 */
export type RedisClient = { duplicate(...args: never[]): unknown } & (
  { evalsha(...args: never[]): unknown } | { evalSha(...args: never[]): unknown }
);

/** What the constructors take: a `RedisClient`, or a `createSentinel` client, which may lack `duplicate`. */
export type AnyRedisClient = RedisClient | { getMasterNode(): unknown; evalSha(...args: never[]): unknown };

/** Constructor options of the Redis classes. `maxWaiters` counts the waiters of this object only. */
export interface RedisOptions extends LockOptions {
  /** Starts every Redis key. Processes exclude each other when it is the same. Default `"unpark"`. */
  prefix?: string | undefined;
  /**
   * Milliseconds for which Redis keeps the holds and waits of a process that has died or stalled. A lease renews
   * itself, so it does not limit how long a hold may last. Make it more than twice the longest stall that a holder
   * must survive. At least 100, default 10,000.
   */
  lease?: number | undefined;
}

/** Constructor options of `RedisKeyedMutex`. */
export interface RedisKeyedMutexOptions extends RedisOptions, DefaultsOptions {
  /**
   * Names the shard of a key. Keys of one shard share a hash slot, and shards spread over a cluster. `lockAll`
   * takes keys of one shard only. Every user of a prefix must shard alike, or they do not exclude each other.
   */
  shard?: ((key: string) => string) | undefined;
}

/** Constructor options of `RedisRateLimiter`. */
export interface RedisRateLimiterOptions extends RedisOptions {
  /** The most weight that is granted in any span of `interval`, over all processes. */
  limit: number;
  /** The length of that span in milliseconds. */
  interval: number;
}

/** Whose permits or window a call on `RedisSemaphore` or `RedisRateLimiter` uses. */
export interface RedisKeyOptions {
  /**
   * A string of at most 1,024 characters or a finite number, compared as a string. Each key has its own
   * permits or window, and so do the calls without one. An idle key costs nothing.
   */
  key?: string | number | undefined;
}

/** Proof of holding a lock or permits on Redis, for as long as `signal` has not aborted. */
export interface RedisGuard extends Guard {
  /**
   * Gives back what is held, and resolves when Redis has confirmed that. It never rejects: if Redis does
   * not answer, it resolves after about a second, and the hold ends with its lease at the latest.
   */
  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects, so it may be ignored
  release(): Promise<void>;
  /** Aborts with `LeaseLostError` if the lease is lost, and with the caller's signal or `holdTimeout`. */
  readonly signal: AbortSignal;
  /** Rises with every grant of a key. Storage that refuses a lower one than it has seen stops a stale holder. */
  readonly fence: number;
  /** Releases at the end of the block: `await using guard = await locks.lock(key)`. */
  [Symbol.asyncDispose](): Promise<void>;
}
