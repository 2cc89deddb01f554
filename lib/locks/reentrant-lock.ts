import { reentrantHoldStorage } from '../core/async-context.js';
import { checkFlag } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import type { HoldOptions, LockOptions } from '../core/types.js';
import { Condition } from './condition.js';
import { Entrance, type ReentrantGuard } from './reentrant-section.js';

/** Constructor options of `ReentrantLock`. */
export interface ReentrantLockOptions extends LockOptions {
  /** Uses no async context, so only `guard.withLock` re-enters. Browsers need this. Default false. */
  explicit?: boolean | undefined;
}

/**
 * A lock that its holder can take again: a `withLock` anywhere inside the callback re-enters. Nested
 * sections started in parallel run one at a time, and work that outlives its hold queues like anyone else.
 *
 * It uses `AsyncLocalStorage`, which on Node 20 slows every promise in the process. Where no code path
 * takes the lock twice, use `Mutex`.
 *
 * @example
 * const lock = new ReentrantLock();
 * const add = (item) => lock.withLock(() => store(item));
 * await lock.withLock(() => Promise.all(items.map(add)));
 */
export class ReentrantLock {
  readonly #entrance: Entrance;

  static {
    present(this.prototype, (lock) => ({
      name: lock.#entrance.identity.name,
      isLocked: lock.isLocked,
      queueLength: lock.queueLength,
    }));
  }

  constructor(options?: ReentrantLockOptions) {
    this.#entrance = new Entrance(identifyLock('ReentrantLock', options));
    const explicit = checkFlag('explicit', options?.explicit);
    if (explicit) return;
    this.#entrance.storage = reentrantHoldStorage();
    if (!this.#entrance.storage) {
      throw new IllegalStateError(
        'This runtime has no async context (AsyncLocalStorage): pass { explicit: true } and re-enter with guard.withLock',
      );
    }
  }

  /** Whether somebody holds the lock. */
  get isLocked(): boolean {
    return !this.#entrance.available;
  }

  /** How many sections deep the calling code is, or 0 without the lock. Always 0 with `explicit`. */
  get holdCount(): number {
    const level = this.#entrance.current;
    return level?.holding ? level.depth : 0;
  }

  /** Whether the calling code runs under the lock. Always false with `explicit`. */
  get isHeldByCurrentTask(): boolean {
    return this.holdCount > 0;
  }

  /** How many calls wait for the lock from outside. Nested sections do not count, nor against `maxWaiters`. */
  get queueLength(): number {
    return this.#entrance.size;
  }

  /**
   * Runs `fn` under the lock. Releases, and settles, when `fn` has settled and so have the nested
   * sections that it asked for.
   *
   * Cancellation: an abort or timeout while waiting gives up the place in line, and `fn` never runs.
   * Afterwards only `guard.signal` aborts.
   */
  withLock<T>(fn: (guard: ReentrantGuard) => T | PromiseLike<T>, options?: HoldOptions): Promise<T> {
    return this.#entrance.nest(this.#entrance.current, fn, options);
  }

  /** Rejects every call waiting from outside with `reason`, by default a `CancellationError`. */
  cancelWaiters(reason?: unknown): void {
    this.#entrance.failAll(reason);
  }

  /** A new condition. Its `wait` gives up every level of the hold, and restores them. */
  newCondition(): Condition {
    const entrance = this.#entrance;
    return new Condition({
      gate: entrance,
      isHeld: () => (entrance.storage ? this.isHeldByCurrentTask : this.isLocked),
      holdOf: (guard) => entrance.conditionHoldOf(guard),
    });
  }
}
