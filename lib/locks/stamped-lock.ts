import { checkFunction, checkWait } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import type { Lock, LockOptions, WaitOptions } from '../core/types.js';
import type { Mode, WriteGuard } from './read-write-gate.js';
import { type StampedHold, StampGate } from './stamp-gate.js';

/**
 * A read-write lock with a third mode, the optimistic read, which takes nothing and so never holds up a
 * writer. Each mode is named by a stamp, a number that is 0 on failure.
 *
 * An optimistic read may see a write half done, and must have no effects. If that is too much to ask, or
 * writes are frequent, use `ReadWriteLock`. It is not reentrant.
 *
 * @example
 * const lock = new StampedLock();
 * const total = await lock.read(async () => (await checking()) + (await savings()));
 */
export class StampedLock {
  readonly #gate: StampGate;

  static {
    present(this.prototype, (lock) => ({
      name: lock.#gate.identity.name,
      readLockCount: lock.readLockCount,
      isWriteLocked: lock.isWriteLocked,
      queueLength: lock.queueLength,
    }));
  }

  constructor(options?: LockOptions) {
    this.#gate = new StampGate(identifyLock('StampedLock', options));
  }

  /** Whether a writer holds the lock. */
  get isWriteLocked(): boolean {
    return this.#gate.writing;
  }

  /** Whether any reader holds the lock. Optimistic readers hold nothing. */
  get isReadLocked(): boolean {
    return this.#gate.readers > 0;
  }

  /** How many readers hold the lock. */
  get readLockCount(): number {
    return this.#gate.readers;
  }

  /** How many readers and writers wait. */
  get queueLength(): number {
    return this.#gate.size;
  }

  /**
   * Waits for the write lock, and gives the stamp that unlocks it.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  writeLock(options?: WaitOptions): Promise<number> {
    return this.#lock('write', options);
  }

  /**
   * Waits for a read lock, and gives the stamp that unlocks it.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  readLock(options?: WaitOptions): Promise<number> {
    return this.#lock('read', options);
  }

  /** A write stamp if the lock is free, or 0. */
  tryWriteLock(): number {
    return this.#tryLock('write');
  }

  /** A read stamp if no writer holds the lock or waits for it, or 0. */
  tryReadLock(): number {
    return this.#tryLock('read');
  }

  /** A stamp to `validate` after reading, or 0 while a writer holds the lock. */
  tryOptimisticRead(): number {
    return this.#gate.writing ? 0 : this.#gate.version;
  }

  /** Whether no writer has entered since `stamp` was issued. False for 0. */
  validate(stamp: number): boolean {
    return this.#gate.isCurrent(stamp);
  }

  /**
   * Runs `fn` without locking and, if a writer intervened, again under the read lock. What the first run
   * returned or threw is then discarded.
   *
   * Cancellation: an abort or timeout ends the wait for the read lock. It does not interrupt `fn`.
   */
  async read<T>(fn: () => T | PromiseLike<T>, options?: WaitOptions): Promise<T> {
    checkFunction('fn', fn);
    checkWait(options, this.#gate.identity);
    const stamp = this.tryOptimisticRead();
    if (stamp) {
      try {
        const value = await fn();
        if (this.validate(stamp)) return value;
      } catch (error) {
        if (this.validate(stamp)) throw error;
      }
    }
    return this.#gate.run(this.#gate.newHold('read'), () => fn(), options);
  }

  /**
   * A write stamp in place of `stamp`, if that is one already, or is the only reader's or a valid
   * optimistic one and nobody else holds or waits. Otherwise 0, and `stamp` keeps what it holds.
   */
  tryConvertToWriteLock(stamp: number): number {
    const gate = this.#gate;
    const mode = gate.modeOf(stamp);
    if (mode === 'write') return stamp;
    if (mode && gate.readers === 1 && !gate.size) gate.releaseStamp(stamp);
    else if (stamp !== gate.version) return 0;
    return this.tryWriteLock();
  }

  /**
   * A read stamp in place of `stamp`, if that holds a lock, or is a valid optimistic one and no writer
   * waits. Otherwise 0.
   */
  tryConvertToReadLock(stamp: number): number {
    const gate = this.#gate;
    const mode = gate.modeOf(stamp);
    if (mode === 'write') return (gate.holds.get(stamp)!.downgrade() as StampedHold).stamp;
    if (mode) return stamp;
    return stamp === gate.version ? this.tryReadLock() : 0;
  }

  /** Releases what `stamp` holds, if anything, and gives an optimistic stamp. Gives 0 if `stamp` is stale. */
  tryConvertToOptimisticRead(stamp: number): number {
    const gate = this.#gate;
    if (!gate.modeOf(stamp)) return stamp === this.tryOptimisticRead() ? stamp : 0;
    // Read first, because the release may let the next writer in.
    const { version } = gate;
    gate.releaseStamp(stamp);
    return version;
  }

  /** Releases the lock that `stamp` holds. Throws `IllegalStateError` if it holds none. */
  unlock(stamp: number): void {
    this.#unlock(stamp, this.#gate.writing ? 'write' : 'read');
  }

  /** Releases the read lock that `stamp` holds. Throws `IllegalStateError` if it holds none. */
  unlockRead(stamp: number): void {
    this.#unlock(stamp, 'read');
  }

  /** Releases the write lock. Throws `IllegalStateError` unless `stamp` holds it. */
  unlockWrite(stamp: number): void {
    this.#unlock(stamp, 'write');
  }

  /** Releases one read lock without its stamp, to recover from an error. False if none is held. */
  tryUnlockRead(): boolean {
    return this.#releaseIf(this.isReadLocked);
  }

  /** Releases the write lock without its stamp, to recover from an error. False if it is not held. */
  tryUnlockWrite(): boolean {
    return this.#releaseIf(this.isWriteLocked);
  }

  /** The read mode as a `Lock`, with guards in place of stamps. */
  asReadLock(): Lock {
    return this.#gate.side('read');
  }

  /** The write mode as a `Lock`, with guards in place of stamps. */
  asWriteLock(): Lock<WriteGuard> {
    return this.#gate.side('write');
  }

  /** Both views, under the names that `ReadWriteLock` gives them. */
  asReadWriteLock(): { readonly readLock: Lock; readonly writeLock: Lock<WriteGuard> } {
    return { readLock: this.asReadLock(), writeLock: this.asWriteLock() };
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. Holders keep the lock. */
  cancelWaiters(reason?: unknown): void {
    this.#gate.failAll(reason);
  }

  #lock(mode: Mode, options: WaitOptions | undefined): Promise<number> {
    return this.#gate.acquire(this.#gate.newHold(mode), options).then((hold) => hold.stamp);
  }

  #tryLock(mode: Mode): number {
    return this.#gate.tryAcquire(this.#gate.newHold(mode))?.stamp ?? 0;
  }

  #unlock(stamp: number, mode: Mode): void {
    const gate = this.#gate;
    if (gate.modeOf(stamp) !== mode) {
      throw new IllegalStateError(
        `Stamp ${stamp} is stale or of the wrong kind for ${gate.identity.label}: unlock once, with the latest stamp`,
      );
    }
    gate.releaseStamp(stamp);
  }

  #releaseIf(held: boolean): boolean {
    if (held) this.#gate.releaseAny();
    return held;
  }
}
