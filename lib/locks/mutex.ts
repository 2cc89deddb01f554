import { type Defaults, defaultsOf, withDefaults } from '../core/defaults.js';
import { Hold } from '../core/hold.js';
import { identifyLock } from '../core/identity.js';
import { Permits } from '../core/gate.js';
import { present } from '../core/present.js';
import type {
  DefaultsOptions,
  Guard,
  HoldOptions,
  Lock,
  LockOptions,
  PriorityOptions,
  WaitOptions,
} from '../core/types.js';
import { Condition } from './condition.js';

/**
 * Lets one task at a time through code that awaits. Code with no `await` needs no lock.
 *
 * Waiters are served in order, and nothing passes them. It is not reentrant: a holder that locks it
 * again waits for itself. Use `ReentrantLock` for that, and `KeyedMutex` for a lock per id.
 *
 * @example
 * const mutex = new Mutex();
 * await mutex.withLock(async () => save((await load()) + 1));
 */
export class Mutex implements Lock {
  readonly #gate: Permits;
  readonly #defaults: Defaults | undefined;

  static {
    present(this.prototype, (mutex) => ({
      name: mutex.#gate.identity.name,
      isLocked: mutex.isLocked,
      queueLength: mutex.queueLength,
    }));
  }

  constructor(options?: LockOptions & DefaultsOptions) {
    this.#gate = new Permits(identifyLock('Mutex', options), 1);
    this.#defaults = defaultsOf(this.#gate.identity, options);
  }

  /** Whether somebody holds the lock. */
  get isLocked(): boolean {
    return this.#gate.available === 0;
  }

  /** How many calls wait for the lock. */
  get queueLength(): number {
    return this.#gate.size;
  }

  /**
   * Waits for the lock. Release the guard in a `finally`, or declare it with `using`.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  lock(options?: WaitOptions & PriorityOptions): Promise<Guard> {
    return this.#gate.acquire(new Hold(1), withDefaults(this.#defaults, options));
  }

  /** Takes the lock if it is free. */
  tryLock(): Guard | undefined {
    return this.#gate.tryAcquire(new Hold(1));
  }

  /**
   * Runs `fn` under the lock, and releases when it has settled.
   *
   * Cancellation: while waiting, as `lock`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLock<T>(fn: (guard: Guard) => T | PromiseLike<T>, options?: HoldOptions & PriorityOptions): Promise<T> {
    return this.#gate.run(new Hold(1), fn, withDefaults(this.#defaults, options));
  }

  /**
   * Waits until nobody holds the lock or waits for it. It takes nothing, and does not count as a waiter.
   *
   * Cancellation: an abort or timeout ends this wait alone. `cancelWaiters` does not end it.
   */
  whenIdle(options?: WaitOptions): Promise<void> {
    return this.#gate.whenIdle(options);
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. The holder keeps the lock. */
  cancelWaiters(reason?: unknown): void {
    this.#gate.failAll(reason);
  }

  /** A new condition on which holders of this lock can wait. */
  newCondition(): Condition {
    return new Condition({ gate: this.#gate, isHeld: () => this.isLocked, holdOf: (guard) => guard });
  }
}
