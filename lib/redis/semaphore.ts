import { checkInteger } from '../core/check.js';
import { type Defaults, defaultsOf, withDefaults } from '../core/defaults.js';
import { present } from '../core/present.js';
import { definePort } from '../core/source.js';
import type { DefaultsOptions, HoldOptions, WaitOptions, WeightOptions } from '../core/types.js';
import { Coordinator, identifyNamed, type Request } from './coordinator.js';
import { namedKeys } from './layout.js';
import { semaphorePort } from './port.js';
import type { AnyRedisClient, RedisGuard, RedisKeyOptions, RedisOptions } from './types.js';

/**
 * A `Semaphore` whose permits are shared by every process that uses the same `name` and `prefix`. Waiters
 * are served in the order in which they reached Redis. The permits of a process that dies come back
 * within one lease. Each `key` has `permits` of its own.
 *
 * @example
 * const reports = new RedisSemaphore(client, 'reports', 4);
 * await reports.withPermit(({ signal }) => buildReport(signal));
 * await reports.withPermit(({ signal }) => buildReport(signal), { key: customer.id }); // 4 for each customer
 */
export class RedisSemaphore {
  readonly #coordinator: Coordinator;
  readonly #redisKey: (key?: string) => string;
  readonly #defaults: Defaults | undefined;

  static {
    definePort(this.prototype, (semaphore) => semaphorePort(semaphore.#coordinator, semaphore.#redisKey));
    present(this.prototype, (semaphore) =>
      semaphore.#coordinator.describe({ permits: semaphore.#coordinator.terms.limit }),
    );
  }

  /** @param permits A whole number, at least 1. A call goes by the number that its own process gave. */
  constructor(
    client: AnyRedisClient,
    name: string,
    permits: number,
    options?: RedisOptions & DefaultsOptions,
  ) {
    const identity = identifyNamed('RedisSemaphore', name, options);
    this.#defaults = defaultsOf(identity, options);
    this.#redisKey = namedKeys(options?.prefix, 'semaphore', name);
    this.#coordinator = new Coordinator(
      client,
      identity,
      { limit: checkInteger('permits', permits, 1), interval: 0 },
      options,
    );
  }

  /** How many calls on this object wait. Those of other processes are not counted. */
  get queueLength(): number {
    return this.#coordinator.queueLength;
  }

  /**
   * Waits for `weight` permits, and takes them all at once. A weight above `permits` is a `RangeError`.
   *
   * Cancellation: an abort or timeout takes no permit, and lets those behind it in if they fit.
   */
  acquire(options?: WaitOptions & WeightOptions & RedisKeyOptions): Promise<RedisGuard> {
    return this.#coordinator.acquire(() => this.#request(options), withDefaults(this.#defaults, options));
  }

  /** Takes `weight` permits if they are free and nobody is waiting. It waits only for Redis to answer. */
  tryAcquire(options?: WeightOptions & RedisKeyOptions): Promise<RedisGuard | undefined> {
    return this.#coordinator.tryAcquire(() => this.#request(options));
  }

  /**
   * Runs `fn` with `weight` permits, and gives them back when it has settled. If the lease is lost, this
   * rejects with `LeaseLostError` at once.
   *
   * Cancellation: while waiting, as `acquire`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withPermit<T>(
    fn: (guard: RedisGuard) => T | PromiseLike<T>,
    options?: HoldOptions & WeightOptions & RedisKeyOptions,
  ): Promise<T> {
    return this.#coordinator.run(() => this.#request(options), fn, withDefaults(this.#defaults, options));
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

  /** Rejects this object's waiting calls with `reason`, by default a `CancellationError`. Holders keep their permits. */
  cancelWaiters(reason?: unknown): void {
    this.#coordinator.cancelWaiters(reason);
  }

  /**
   * Rejects waiting and later calls with `ClosedError`, and leaves the client open. A guard that is still
   * held aborts its signal and stops renewing; its permits are free once it is released or its lease ends.
   */
  close(): Promise<void> {
    return this.#coordinator.close();
  }

  #request(options: (WeightOptions & RedisKeyOptions) | undefined): Request {
    return this.#coordinator.requestFor(this.#redisKey, options);
  }
}
