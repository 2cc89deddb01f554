import { checkFunction, checkWait } from '../core/check.js';
import { now } from '../core/clock.js';
import { IllegalStateError, TimeoutError } from '../core/errors.js';
import type { Gate } from '../core/gate.js';
import type { Hold } from '../core/hold.js';
import { present } from '../core/present.js';
import { fromHere } from '../core/trace.js';
import type { Guard, WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/failures.js';
import { ConditionQueue } from './condition-queue.js';

/** @internal What a condition needs of its lock. */
export interface ConditionLock {
  readonly gate: Gate<unknown>;
  /** Whether the caller may signal. */
  isHeld(): boolean;
  /** The hold that a wait with `guard` gives up. */
  holdOf(guard: Guard): unknown;
}

/**
 * Lets the holder of a lock give it up until another holder signals that something has changed. Make
 * one with the lock's `newCondition()`. To pass items between tasks, a queue is simpler.
 *
 * @example
 * await mutex.withLock(async (guard) => {
 *   await notEmpty.waitFor(guard, () => items.length > 0);
 *   return items.pop();
 * });
 */
export class Condition {
  readonly #lock: ConditionLock;
  readonly #waiters: ConditionQueue<unknown>;

  static {
    present(this.prototype, (condition) => ({
      name: condition.#waiters.identity.name,
      queueLength: condition.queueLength,
    }));
  }

  /** @internal */
  constructor(lock: ConditionLock) {
    this.#lock = lock;
    this.#waiters = new ConditionQueue(lock.gate.identity);
  }

  /** How many calls wait for a signal. */
  get queueLength(): number {
    return this.#waiters.size;
  }

  /**
   * Gives up the lock until signalled, and holds it again, through the same guard, before it settles.
   *
   * Cancellation: an abort or timeout rejects only once the lock is back. One that comes after the
   * signal is ignored, so a signal is never lost.
   */
  async wait(guard: Guard, options?: WaitOptions): Promise<void> {
    await this.#waiters.wait(this.#checkedHold(guard, options), options);
  }

  /**
   * Waits until `predicate` is true, testing it under the lock at the start and after each signal.
   *
   * Cancellation: as `wait`, with one `timeout` for all the waiting together.
   */
  async waitFor(
    guard: Guard,
    predicate: () => boolean | PromiseLike<boolean>,
    options?: WaitOptions,
  ): Promise<void> {
    checkFunction('predicate', predicate);
    this.#checkedHold(guard, options);
    const { signal, timeout = Infinity } = options ?? {};
    const deadline = now() + timeout;
    const { identity } = this.#waiters;
    // "Now or never" names its caller even if that is not async, so its error is made while the caller is on the stack.
    const refusal = timeout <= 0 ? waitTimeout(identity, timeout) : undefined;
    const asCaller = fromHere();
    const wait = (): Promise<void> => this.wait(guard, { signal, timeout: Math.ceil(deadline - now()) });
    for (;;) {
      const answer = predicate();
      // A plain `false` is not awaited, so that no signal fits between the test and the wait.
      if (answer && (await answer)) return;
      try {
        await asCaller(wait);
      } catch (error) {
        // The last wait's own error would name only the time that was left.
        const timedOut = error instanceof TimeoutError && error !== signal?.reason;
        throw timedOut ? (refusal ?? waitTimeout(identity, timeout)) : error;
      }
    }
  }

  /** Wakes the longest waiter, which goes on once it has the lock. The caller must hold the lock. */
  signal(): void {
    this.#require(this.#lock.isHeld());
    this.#waiters.signal();
  }

  /** Wakes every waiter. The caller must hold the lock. */
  signalAll(): void {
    this.#require(this.#lock.isHeld());
    while (this.#waiters.size) this.#waiters.signal();
  }

  #checkedHold(guard: Guard, options: WaitOptions | undefined): Hold {
    const hold = this.#lock.holdOf(guard) as Hold | undefined;
    // A lock may have several gates, which share its identity.
    this.#require((hold?.owner as Gate<unknown> | undefined)?.identity === this.#lock.gate.identity);
    checkWait(options, this.#waiters.identity);
    return hold!;
  }

  #require(held: boolean): void {
    if (!held) {
      throw new IllegalStateError(
        `Hold the lock, and pass its live guard to wait, to use ${this.#waiters.identity.label}`,
      );
    }
  }
}
