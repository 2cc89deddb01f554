import type { HoldOptions, LockOptions, PriorityOptions, WaitOptions, WeightOptions } from '../core/types.js';

/** Options of `createLimiter` and `limitFunction`. */
export interface LimiterOptions extends LockOptions {
  /** How many calls may run at once: a whole number from 1, or `Infinity`. */
  concurrency: number;
  /** Makes `clearQueue` reject what it drops with an `AbortError`. Default false. */
  rejectOnClear?: boolean | undefined;
}

/** The limits that each key has for itself. */
export interface PerKeyLimits {
  /** How many slots one key's tasks may hold. Default unlimited. */
  concurrency?: number | undefined;
  /** How often one key's tasks may start. A source is given the `key`, so it cannot be a local `RateLimiter`. */
  rate?: Rate | RateSource | readonly (Rate | RateSource)[] | undefined;
}

/** Options of a limiter with rates or keys. It needs at least one of `concurrency`, `rate` and `perKey`. */
export type RatedLimiterOptions = Omit<LimiterOptions, 'concurrency'> & {
  /** How many slots all tasks together may hold. Default unlimited. */
  concurrency?: number | undefined;
  /** How often tasks may start. With a list, every rate must allow it. */
  rate?: Rate | RateSource | readonly (Rate | RateSource)[] | undefined;
  /** Limits that each `key` has for itself. */
  perKey?: PerKeyLimits | undefined;
} & ({ concurrency: number } | { rate: object } | { perKey: object });

/** Whose limits a task counts in, and for how much. */
export interface TaskLimitOptions {
  /** Keys take turns, and compare as in a `Map`. Calls without one share a key. */
  key?: unknown;
  /**
   * What the task counts in rates: one whole number for all, or a list that goes through `rate` and then
   * `perKey.rate`. 0 skips that rate. Default 1.
   */
  cost?: number | readonly number[] | undefined;
}

/** Options of `Limiter.stream`. */
export interface StreamOptions {
  /** False gives results as they finish. Default true: in the order of the source. */
  ordered?: boolean | undefined;
  /** Ends the stream with `signal.reason`. */
  signal?: AbortSignal | undefined;
}

/** Runs functions under a cap. Its methods need no `this`, so they can be passed around. */
export interface Limiter {
  /**
   * Calls `fn(...args)` when a slot is free, and holds the slot until the result has settled. A task
   * that awaits another task of the same limiter can deadlock: use `ForkJoinPool` for recursion.
   *
   * Cancellation: only by `clearQueue` or `cancelWaiters`. Use `run` for a signal or a timeout.
   */
  <Args extends unknown[], T>(fn: (...args: Args) => T | PromiseLike<T>, ...args: Args): Promise<T>;
  /** How many tasks have a slot, whatever their weights. */
  readonly activeCount: number;
  /** How many tasks wait: for a slot, a rate or a source. */
  readonly pendingCount: number;
  /** The same as `pendingCount`, under the name that the other primitives use. */
  readonly queueLength: number;
  /**
   * The cap. A higher one takes effect in a microtask. A lower one stops no running task, and rejects
   * with `RangeError` the queued ones that now weigh too much.
   */
  concurrency: number;
  /**
   * Calls `fn` when `weight` slots are free and every rate allows its `cost`, and holds the slots until it
   * has settled.
   *
   * Cancellation: while waiting, an abort or timeout gives up the place in line, and `fn` never runs.
   * Afterwards only the signal given to `fn` aborts.
   */
  run: <T>(
    fn: (task: { readonly signal: AbortSignal }) => T | PromiseLike<T>,
    options?: HoldOptions & PriorityOptions & WeightOptions & TaskLimitOptions,
  ) => Promise<T>;
  /**
   * Queues a call for every item at once, and resolves with the results in order.
   *
   * Cancellation: none. The first failure rejects, and the other calls still run; `stream` stops them.
   */
  map: <Item, T>(
    items: Iterable<Item>,
    fn: (item: Item, index: number) => T | PromiseLike<T>,
  ) => Promise<T[]>;
  /**
   * Maps a source of any length, reading at most twice `concurrency` items ahead of the consumer.
   *
   * Cancellation: a break, a failure or an abort closes the source, aborts the signals of the running
   * calls, and waits for those calls.
   */
  stream: <Item, T>(
    source: Iterable<Item> | AsyncIterable<Item>,
    fn: (item: Item, call: { readonly index: number; readonly signal: AbortSignal }) => T | PromiseLike<T>,
    options?: StreamOptions,
  ) => AsyncIterableIterator<T>;
  /** Gives out no more slots until `resume`. Tasks that have one go on. */
  pause: () => void;
  /** Undoes `pause`. */
  resume: () => void;
  /** True from `pause` until `resume`. */
  readonly isPaused: boolean;
  /**
   * Waits until no task runs or waits.
   *
   * Cancellation: an abort or timeout ends this wait, and leaves the tasks alone.
   */
  whenIdle: (options?: WaitOptions) => Promise<void>;
  /**
   * Waits until fewer than `n` tasks are queued: back-pressure for a producer.
   *
   * Cancellation: an abort or timeout ends this wait, and leaves the tasks alone.
   */
  whenPendingBelow: (n: number, options?: WaitOptions) => Promise<void>;
  /**
   * Waits until fewer than `n` tasks run. After `pause`, `whenActiveBelow(1)` waits out the running ones.
   *
   * Cancellation: an abort or timeout ends this wait, and leaves the tasks alone.
   */
  whenActiveBelow: (n: number, options?: WaitOptions) => Promise<void>;
  /**
   * Drops the queued tasks. As in p-limit, the promises of `limit(fn)` and `map` then never settle,
   * unless `rejectOnClear` is set. Those of `run` and `stream` always reject, with an `AbortError`.
   */
  clearQueue: () => void;
  /** Rejects every queued task with `reason`, by default a `CancellationError`. Running tasks go on. */
  cancelWaiters: (reason?: unknown) => void;
}

/** At most `limit` in any span of `interval`. */
export interface Rate {
  /** A whole number from 1, or `Infinity`. */
  limit: number;
  /** Milliseconds, above zero. */
  interval: number;
  /** Spaces the grants evenly, where the default allows a burst of `limit`. */
  spread?: boolean | undefined;
}

/** Options of `RateLimiter`. */
export interface RateLimiterOptions extends Rate, LockOptions {}

/** A quota that is kept elsewhere, such as a `RateLimiter` or a `RedisRateLimiter`. */
export interface RateSource {
  /** Resolves when one task may start. A rejection fails that task. */
  acquire(options: {
    /** Aborts when the answer is no longer wanted. */
    signal?: AbortSignal | undefined;
    /** The task's cost. */
    weight?: number | undefined;
    /** The task's key, as the task gave it. Only a source in `perKey` gets one. */
    key?: string | number | undefined;
    /** 0 if the task may not wait: reject with a `TimeoutError` then. Only a source with `queueLength` gets one. */
    timeout?: number | undefined;
    /** The task's priority, unless that is 0. Only a source with `queueLength` gets one. */
    priority?: number | undefined;
  }): PromiseLike<unknown>;
  /**
   * How many calls wait. It must rise within an `acquire` that has to wait. With it, a call that is granted at once
   * does not count towards `maxWaiters`, and keys take turns in the source's line.
   */
  readonly queueLength?: number | undefined;
}
