// A rate is a semaphore whose permits come back one interval after they were used. A permit is held from
// before the caller is told until an interval after, so no delay between here and Redis can bunch grants.
import { badArgument, checkInteger, checkNumber, checkOptions } from '../core/check.js';
import { Hold } from '../core/hold.js';
import { present } from '../core/present.js';
import { checkSection, runSection } from '../core/section.js';
import { definePort } from '../core/source.js';
import type { HoldOptions, WaitOptions, WeightOptions } from '../core/types.js';
import { checkDuration, Coordinator, identifyNamed, keyOf, type Request } from './coordinator.js';
import type { LeaseGuard } from './guard.js';
import { namedKeys } from './layout.js';
import { ratePort } from './port.js';
import type { AnyRedisClient, RedisKeyOptions, RedisRateLimiterOptions } from './types.js';

/**
 * A `RateLimiter` whose quota is shared by every process that uses the same `name` and `prefix`. No span
 * of `interval` holds more than `limit`, and waiters are served in the order in which they reached Redis.
 * Each `key` has a window of its own.
 *
 * @example
 * const rate = new RedisRateLimiter(client, 'geocoder', { limit: 50, interval: 1000 });
 * const politeFetch = throttleFetch({ rate });
 */
export class RedisRateLimiter {
  readonly #coordinator: Coordinator;
  readonly #redisKey: (key?: string) => string;

  static {
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it is compared, and never called
    const { acquire } = this.prototype;
    definePort(this.prototype, (rate) => ratePort(rate.#coordinator, rate.#redisKey, acquire));
    present(this.prototype, (rate) => {
      const { limit, interval } = rate.#coordinator.terms;
      return rate.#coordinator.describe({ limit, interval });
    });
  }

  constructor(client: AnyRedisClient, name: string, options: RedisRateLimiterOptions) {
    const identity = identifyNamed('RedisRateLimiter', name, options);
    const limit = checkInteger('limit', options?.limit, 1);
    const interval = checkDuration('interval', checkNumber('interval', options.interval));
    if (interval <= 0) throw badArgument('interval', 'above 0', options.interval, RangeError);
    // Ignoring this option of the local class would cause the bursts that it is meant to prevent.
    if ('spread' in options && options.spread) {
      throw new TypeError('spread is not available on Redis: use a limit of 1 and a shorter interval');
    }
    this.#redisKey = namedKeys(options.prefix, 'rate', name);
    this.#coordinator = new Coordinator(client, identity, { limit, interval }, options);
  }

  /** How many calls on this object wait. Those of other processes are not counted. */
  get queueLength(): number {
    return this.#coordinator.queueLength;
  }

  /**
   * Waits until the quota has room for `weight`, and uses it. A weight above `limit` is a `RangeError`.
   *
   * Cancellation: an abort or timeout uses none of the quota, and lets those behind it in if they fit.
   */
  acquire(options?: WaitOptions & WeightOptions & RedisKeyOptions): Promise<void> {
    return this.#coordinator
      .acquire(() => this.#request(options), options)
      .then((guard) => void guard.spend());
  }

  /** Uses `weight` of the quota if there is room and nobody is waiting. It waits only for Redis to answer. */
  async tryAcquire(options?: WeightOptions & RedisKeyOptions): Promise<boolean> {
    const guard = await this.#coordinator.tryAcquire(() => this.#request(options));
    guard?.spend();
    return guard !== undefined;
  }

  /**
   * Calls `fn` once `acquire` has succeeded. How long it runs does not matter to the quota.
   *
   * Cancellation: while waiting, as `acquire`, and `fn` never runs. Afterwards only its `signal` aborts.
   */
  async run<T>(
    fn: (context: { readonly signal: AbortSignal }) => T | PromiseLike<T>,
    options?: HoldOptions & WeightOptions & RedisKeyOptions,
  ): Promise<T> {
    checkSection(fn, options);
    const granted = this.#coordinator.acquire(() => this.#request(options), options);
    // `fn` gets a context of its own, because the guard ends as `fn` starts. If `fn` is skipped, it is given back.
    const acquired = granted.then((guard) => {
      const context = new Hold(guard);
      context.follow(options?.signal);
      context.owner = { release: () => void guard.release() };
      return context;
    });
    const start = (context: Hold<LeaseGuard>): T | PromiseLike<T> => {
      context.payload.spend();
      return fn(context);
    };
    return runSection(acquired, start, this.#coordinator.identity, options?.holdTimeout);
  }

  /**
   * Grants nothing to any process for `ms` milliseconds, and resolves when Redis has recorded that. It
   * never shortens a pause. It rejects with `BackendError` if Redis fails, or is silent for one lease.
   * It pauses one window: that of `key`, or else that of the calls without a key.
   */
  async pauseFor(ms: number, options?: RedisKeyOptions): Promise<void> {
    const duration = checkDuration('ms', checkNumber('ms', ms, 0));
    checkOptions(options);
    await this.#coordinator.command('PAUSE', [this.#redisKey(keyOf(options))], [String(duration)]);
  }

  /** Rejects this object's waiting calls with `reason`, by default a `CancellationError`. */
  cancelWaiters(reason?: unknown): void {
    this.#coordinator.cancelWaiters(reason);
  }

  /**
   * Rejects waiting and later calls with `ClosedError`, and leaves the client open. Await it before you close the
   * client, so that Redis hears of the latest grants and costs.
   */
  close(): Promise<void> {
    return this.#coordinator.close();
  }

  #request(options: (WeightOptions & RedisKeyOptions) | undefined): Request {
    return this.#coordinator.requestFor(this.#redisKey, options);
  }
}
