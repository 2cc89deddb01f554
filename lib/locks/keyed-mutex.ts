import { badArgument, checkWait } from '../core/check.js';
import { type Defaults, defaultsOf, withDefaults } from '../core/defaults.js';
import { priorityOf } from '../core/gate.js';
import { Hold } from '../core/hold.js';
import { identifyLock } from '../core/identity.js';
import { IdleWatch } from '../core/idle.js';
import { KeyMap } from '../core/key-map.js';
import { present } from '../core/present.js';
import { checkSection, runSection } from '../core/section.js';
import type {
  DefaultsOptions,
  Guard,
  HoldOptions,
  LockOptions,
  PriorityOptions,
  WaitOptions,
} from '../core/types.js';
import { waitCancelled } from '../core/failures.js';
import { failTogether } from '../core/wait-queue.js';
import { warnOnce } from '../core/warnings.js';
import { KeyLine, KeySetWait, type KeyTable } from './key-line.js';

function checkKey(key: unknown): void {
  // Most often a missing property, which would put unrelated callers on one lock.
  if (key === undefined) throw badArgument('key', 'defined', key);
}

/** Checks the key of a call that locks one key. */
function checkSingleKey(key: unknown): void {
  checkKey(key);
  if (Array.isArray(key)) {
    warnOnce(
      'KeyedMutex takes an array as one key, compared by identity. To lock several keys, use withLocks',
    );
  }
}

function distinctKeys<K>(keys: Iterable<K>): K[] {
  // A string is iterable too, but nobody means to lock its letters.
  if (typeof keys !== 'object' || typeof keys?.[Symbol.iterator] !== 'function') {
    throw badArgument('keys', 'an array or other iterable of keys', keys);
  }
  const distinct = [...new Set(keys)];
  distinct.forEach(checkKey);
  return distinct;
}

/**
 * A mutex for each key, such as an account id. Keys compare as in a `Map`, and an idle key costs
 * nothing. `maxWaiters` applies to each key.
 *
 * Take several keys together, with `withLocks` or `lockAll`, never one inside another: nesting can
 * deadlock, also against a waiting `lockAll`, which reserves its keys.
 *
 * @example
 * const accounts = new KeyedMutex<string>();
 * await accounts.withLocks([from, to], () => transfer(from, to, amount));
 */
export class KeyedMutex<K = unknown> {
  readonly #table: KeyTable<K>;
  readonly #defaults: Defaults | undefined;

  static {
    present(this.prototype, (mutex) => ({
      name: mutex.#table.identity.name,
      size: mutex.size,
      queueLength: mutex.queueLength,
    }));
  }

  constructor(options?: LockOptions & DefaultsOptions) {
    const identity = identifyLock('KeyedMutex', options);
    this.#table = { identity, lines: new KeyMap(), waiting: 0, idleWatch: undefined };
    this.#defaults = defaultsOf(identity, options);
  }

  /** How many keys are held or waited for. */
  get size(): number {
    return this.#table.lines.size;
  }

  /** How many calls wait, over all keys. */
  get queueLength(): number {
    return this.#table.waiting;
  }

  /** Whether `key` is held, or reserved by a waiting `lockAll`. */
  isLocked(key: K): boolean {
    checkKey(key);
    return this.#table.lines.has(key);
  }

  /**
   * Waits for the lock on `key`.
   *
   * Cancellation: an abort or timeout gives up the place in line. After the grant it releases nothing.
   */
  lock(key: K, options?: WaitOptions & PriorityOptions): Promise<Guard> {
    return this.#lock(key, new Hold(undefined), withDefaults(this.#defaults, options));
  }

  /** Takes the lock on `key` if it is neither held nor reserved. */
  tryLock(key: K): Guard | undefined {
    checkSingleKey(key);
    return this.#lineOf(key).tryAcquire(new Hold(undefined));
  }

  /**
   * Runs `fn` under the lock on `key`, and releases when it has settled.
   *
   * Cancellation: while waiting, as `lock`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLock<T>(
    key: K,
    fn: (guard: Guard) => T | PromiseLike<T>,
    options?: HoldOptions & PriorityOptions,
  ): Promise<T> {
    try {
      checkSection(fn, options);
    } catch (error) {
      return Promise.reject(error);
    }
    const hold = new Hold(undefined);
    const filled = withDefaults(this.#defaults, options);
    return runSection(this.#lock(key, hold, filled), fn, this.#table.identity, filled?.holdTimeout, hold);
  }

  /**
   * Waits for all of `keys`, and takes them in one step under one guard. Such calls cannot deadlock with
   * each other, whatever the order of their keys. Duplicates count once.
   *
   * Cancellation: an abort or timeout takes no key, and frees those that the call had reserved.
   */
  lockAll(keys: Iterable<K>, options?: WaitOptions & PriorityOptions): Promise<Guard> {
    return this.#lockAll(keys, withDefaults(this.#defaults, options));
  }

  /**
   * Runs `fn` under the locks on all of `keys`, and releases when it has settled.
   *
   * Cancellation: while waiting, as `lockAll`, and `fn` never runs. Afterwards only `guard.signal` aborts.
   */
  withLocks<T>(
    keys: Iterable<K>,
    fn: (guard: Guard) => T | PromiseLike<T>,
    options?: HoldOptions & PriorityOptions,
  ): Promise<T> {
    try {
      checkSection(fn, options);
    } catch (error) {
      return Promise.reject(error);
    }
    const filled = withDefaults(this.#defaults, options);
    return runSection(this.#lockAll(keys, filled), fn, this.#table.identity, filled?.holdTimeout);
  }

  /**
   * Waits until no key is held or waited for. It takes nothing, and does not count as a waiter.
   *
   * Cancellation: an abort or timeout ends this wait alone. `cancelWaiters` does not end it.
   */
  whenIdle(options?: WaitOptions): Promise<void> {
    this.#table.idleWatch ??= new IdleWatch(this.#table.identity, () => this.size === 0);
    return this.#table.idleWatch.wait(options);
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. Holders keep their keys. */
  cancelWaiters(reason: unknown = waitCancelled(this.#table.identity)): void {
    failTogether(
      this.#table.lines.values().flatMap((line) => line.toArray()),
      reason,
    );
  }

  #lineOf(key: K): KeyLine<K> {
    const { lines } = this.#table;
    let line = lines.get(key);
    if (line === undefined) {
      line = new KeyLine(this.#table, key);
      lines.add(key, line);
    }
    return line;
  }

  #lock(key: K, hold: Hold<undefined>, options: (WaitOptions & PriorityOptions) | undefined): Promise<Hold> {
    try {
      checkSingleKey(key);
    } catch (error) {
      return Promise.reject(error);
    }
    const line = this.#lineOf(key);
    const acquired = line.acquire(hold, options);
    // A call that was refused must not leave behind the line that was made for it.
    if (!line.held) line.reconsider();
    return acquired;
  }

  #lockAll(keys: Iterable<K>, options: (WaitOptions & PriorityOptions) | undefined): Promise<Hold> {
    try {
      const distinct = distinctKeys(keys);
      const priority = priorityOf(options);
      checkWait(options, this.#table.identity);
      const hold = new Hold(undefined);
      hold.follow(options?.signal);
      const lines = distinct.map((key) => this.#lineOf(key));
      const acquired = new KeySetWait(hold, lines).acquire(this.#table.identity, options, priority);
      for (const line of lines) if (!line.held && line.size === 0) line.reconsider();
      return acquired;
    } catch (error) {
      return Promise.reject(error);
    }
  }
}
