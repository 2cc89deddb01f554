import { checkInteger, weightOf } from '../core/check.js';
import { type Defaults, defaultsOf, withDefaults } from '../core/defaults.js';
import { Hold } from '../core/hold.js';
import { identifyLock } from '../core/identity.js';
import { Permits } from '../core/gate.js';
import { present } from '../core/present.js';
import { definePort, type SourceAsk, type SourceGrant } from '../core/source.js';
import type {
  DefaultsOptions,
  Guard,
  HoldOptions,
  LockOptions,
  PriorityOptions,
  WaitOptions,
  WeightOptions,
} from '../core/types.js';

/**
 * Counts permits, so that only so many tasks use something at once. To run functions under a cap,
 * `createLimiter` is shorter.
 *
 * Waiters are served in order. A heavy request therefore never starves, at the price of holding up the
 * lighter ones behind it. One for more permits than exist waits for `addPermits`.
 *
 * @example
 * const connections = new Semaphore(10);
 * await connections.withPermit(() => query());
 */
export class Semaphore {
  readonly #gate: Permits;
  readonly #defaults: Defaults | undefined;

  static {
    present(this.prototype, (semaphore) => ({
      name: semaphore.#gate.identity.name,
      availablePermits: semaphore.availablePermits,
      queueLength: semaphore.queueLength,
    }));
    definePort(this.prototype, (semaphore) => ({
      kind: 'permits',
      isLocal: true,
      ask: (request) => semaphore.#lend(request),
    }));
  }

  /** @param permits A whole number, which may be zero or negative. */
  constructor(permits: number, options?: LockOptions & DefaultsOptions) {
    this.#gate = new Permits(identifyLock('Semaphore', options), checkInteger('permits', permits));
    this.#defaults = defaultsOf(this.#gate.identity, options);
  }

  /** The permits that nobody holds. Negative while more are owed than exist. */
  get availablePermits(): number {
    return this.#gate.available;
  }

  /** How many calls wait for permits. */
  get queueLength(): number {
    return this.#gate.size;
  }

  /**
   * Waits for `weight` permits, and takes them all at once.
   *
   * Cancellation: an abort or timeout takes no permit, and lets those behind it in if they fit.
   */
  acquire(options?: WaitOptions & PriorityOptions & WeightOptions): Promise<Guard> {
    try {
      return this.#gate.acquire(new Hold(weightOf(options)), withDefaults(this.#defaults, options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Takes `weight` permits if they are free and nobody is waiting. */
  tryAcquire(options?: WeightOptions): Guard | undefined {
    return this.#gate.tryAcquire(new Hold(weightOf(options)));
  }

  /**
   * Runs `fn` with `weight` permits, and gives them back when it has settled.
   *
   * Cancellation: while waiting, as `acquire`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withPermit<T>(
    fn: (guard: Guard) => T | PromiseLike<T>,
    options?: HoldOptions & PriorityOptions & WeightOptions,
  ): Promise<T> {
    try {
      return this.#gate.run(new Hold(weightOf(options)), fn, withDefaults(this.#defaults, options));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Adds permits that nobody had acquired, and serves the waiters that now fit. */
  addPermits(n: number): void {
    this.#changeBy(checkInteger('n', n, 0));
  }

  /** Removes permits without waiting. The count may go below zero; holders keep what they have. */
  reducePermits(n: number): void {
    this.#changeBy(-checkInteger('n', n, 0));
  }

  /** Sets the available permits to zero, and returns how many there were: a negative number if some were owed. */
  drainPermits(): number {
    const drained = this.#gate.available;
    this.#changeBy(-drained);
    return drained;
  }

  /**
   * Waits until every guard has been released, and nobody waits for permits. It takes nothing, and does not count as a waiter.
   *
   * Cancellation: an abort or timeout ends this wait alone. `cancelWaiters` does not end it.
   */
  whenIdle(options?: WaitOptions): Promise<void> {
    return this.#gate.whenIdle(options);
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. Holders keep their permits. */
  cancelWaiters(reason?: unknown): void {
    this.#gate.failAll(reason);
  }

  /** Takes permits for a limiter's task. */
  async #lend(request: SourceAsk): Promise<SourceGrant> {
    const hold = new Hold(request.weight);
    const acquired = this.#gate.acquire(hold, request);
    if (hold.queue) request.onQueued();
    await acquired;
    return { start() {}, setCost() {}, release: () => hold.release() };
  }

  #changeBy(change: number): void {
    this.#gate.available = checkInteger('the resulting count of permits', this.#gate.available + change);
    this.#gate.reconsider();
  }
}
