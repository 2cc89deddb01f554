import type {
  DefaultsOptions,
  HoldOptions,
  LockOptions,
  PriorityOptions,
  WaitOptions,
  WeightOptions,
} from '../core/types.js';

/** Options of a limiter with a plain cap. {@link RatedLimiterOptions} takes every option of `createLimiter`. */
export interface LimiterOptions extends LockOptions, DefaultsOptions {
  /** How many calls may run at once: a whole number from 1, or `Infinity`. */
  concurrency: number;
  /** Makes `clearQueue` reject what it drops with an `AbortError`. Default false. */
  rejectOnClear?: boolean | undefined;
}

/** A `Semaphore`, or a `RedisSemaphore` from `unpark/redis`. */
export interface AnySemaphore {
  /** Waits for a permit. */
  acquire(): PromiseLike<unknown>;
  /** Runs a callback with a permit. */
  withPermit(...args: never[]): PromiseLike<unknown>;
}

/** The limits that each key has for itself. */
export interface PerKeyLimits {
  /** How many slots one key's tasks may hold. Default unlimited. */
  concurrency?: number | undefined;
  /**
   * How often one key's tasks may start. A source is given the `key`. A local `RateLimiter` has no keys, so only
   * a `perKey` function may give one.
   */
  rate?: Rate | RateSource | readonly (Rate | RateSource)[] | undefined;
  /**
   * Each task holds `weight` of its permits while it runs. A `RedisSemaphore` is given the `key`. A local
   * `Semaphore` has no keys, so only a `perKey` function may give one.
   */
  semaphore?: AnySemaphore | undefined;
}

// The optional fields let code that reads `options.perKey?.concurrency` compile for either form of `perKey`.
/**
 * Gives the limits of one key, or `undefined` for none. It is called when a key that is not remembered gets a call,
 * and by `refresh`. A call without a key asks with `undefined`. It must not be async.
 */
export interface PerKeyFunction<Key = string, Limits = PerKeyLimits> {
  /** The limits of `key`, or `undefined` for none. */
  (key: Key): Limits | undefined;
  /** Only the object form of `perKey` has this. */
  concurrency?: undefined;
  /** Only the object form of `perKey` has this. */
  rate?: undefined;
  /** Only the object form of `perKey` has this. */
  semaphore?: undefined;
}

/** Every option of `createLimiter`. At least one of `concurrency`, `rate`, `semaphore` and `perKey` is needed. */
export type RatedLimiterOptions<Key = string> = Omit<LimiterOptions, 'concurrency'> & {
  /** How many slots all tasks together may hold. Default unlimited. */
  concurrency?: number | undefined;
  /** How often tasks may start. With a list, every rate must allow it. */
  rate?: Rate | RateSource | readonly (Rate | RateSource)[] | undefined;
  /** Each task holds `weight` of its permits while it runs. A `RedisSemaphore` makes a cap across processes. */
  semaphore?: AnySemaphore | undefined;
  /** Limits that each `key` has for itself: the same for every key, or a function that gives them. */
  perKey?: PerKeyLimits | PerKeyFunction<Key> | undefined;
} & ({ concurrency: number } | { rate: object } | { semaphore: object } | { perKey: object });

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

/** Options of `Limiter.run`. */
export type RunOptions = HoldOptions & PriorityOptions & WeightOptions & TaskLimitOptions;

/** What `Limiter.run` gives its task. A spread of it has only `signal`. */
export interface LimiterTask {
  /** Aborts with the caller's signal, when `holdTimeout` passes, or when the lease on a Redis permit is lost. */
  readonly signal: AbortSignal;
  /**
   * Replaces the task's `cost` with the true figure. The task still counts from its start. A lower cost lets
   * waiting tasks go at once, and a higher one holds later tasks back. `undefined` is ignored, and so is a call
   * after the task has settled.
   */
  readonly setCost: (cost: number | readonly number[] | undefined) => void;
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
  /** How many tasks wait: for a slot, a rate or a permit. */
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
  run: <T>(fn: (task: LimiterTask) => T | PromiseLike<T>, options?: RunOptions) => Promise<T>;
  /**
   * Makes a function that calls `fn`, with its own `this` and arguments, under this limiter.
   * `options` are those of `run`, or a function that makes them from the arguments.
   *
   * Cancellation: as `run`, but `fn` gets no signal of its own.
   *
   * @example
   * const sendReport = limit.wrap(buildAndSend, (tenant) => ({ key: tenant }));
   */
  wrap: <This, Args extends unknown[], T>(
    fn: (this: This, ...args: Args) => T | PromiseLike<T>,
    options?: RunOptions | ((this: This, ...args: Args) => RunOptions | undefined),
  ) => (this: This, ...args: Args) => Promise<T>;
  /**
   * Asks the `perKey` function again for `key` or, with no argument, for every remembered key. Running tasks go on.
   * Waiting tasks follow the new limits at once, and one that can no longer fit rejects with `RangeError`.
   * If the function throws, the old limits stay and this throws.
   */
  refresh: (key?: unknown) => void;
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
