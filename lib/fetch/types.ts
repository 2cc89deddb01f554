import type { LockOptions, WaitOptions } from '../core/types.js';
import type { AnySemaphore, PerKeyFunction, PerKeyLimits, Rate, RateSource } from '../limits/types.js';

// These types look the globals up, so that they also compile in a project whose libs declare no `fetch`.
type GlobalInstance<Name extends string> =
  typeof globalThis extends Record<Name, { prototype: infer Instance }> ? Instance : never;

/** The type of the global `fetch`. */
export type Fetch = typeof globalThis extends { fetch: infer F } ? F : never;

type FetchInit = NonNullable<Parameters<Fetch>[1]>;

/** What `key`, `cost` and `priority` are told of a request. */
export interface RequestSummary {
  /** As it was given, so it may be relative. */
  readonly url: string;
  /** In upper case. */
  readonly method: string;
  /** A copy: changing it changes nothing. */
  readonly headers: GlobalInstance<'Headers'>;
  /** `init.body`. The body of a `Request` is a stream, and is not given. */
  readonly body: FetchInit['body'];
  /** The caller's own `init`, if any, with its standard `priority` and any fields of yours. */
  readonly init?: (FetchInit & { readonly [field: string]: unknown }) | undefined;
}

/** The cost of a request to a model API. A quota of input or of output tokens counts its part, and all else the sum. */
export interface TokenCost {
  /** The tokens that the request sends. */
  readonly input: number;
  /** The most tokens that the reply can have. */
  readonly output: number;
}

/** What `retryAfter` is told of an attempt that was answered. */
export interface AnsweredAttempt {
  /** You may read its body until you return. The caller still gets all of it. */
  readonly response: GlobalInstance<'Response'>;
  /** In upper case. */
  readonly method: string;
  /** Counts from 1. */
  readonly attempt: number;
}

/** What `retryIf` is told of an attempt that failed. */
export interface FailedAttempt {
  /** A clone of the response: one from 400 up, or a refusal that `retryAfter` declared. Undefined after an error. */
  readonly response: GlobalInstance<'Response'> | undefined;
  /** What `fetch` rejected with, or the `TimeoutError` of `attemptTimeout`. */
  readonly error: unknown;
  /** In upper case. */
  readonly method: string;
  /** Counts from 1. */
  readonly attempt: number;
}

/** The state and controls of a throttled `fetch`, from `throttleOf`. */
export interface Throttle {
  /** How many requests hold a slot. */
  readonly activeCount: number;
  /** How many requests wait, retries included. */
  readonly queueLength: number;
  /** Rejects the requests that wait with `reason`, by default a `CancellationError`. The others go on. */
  cancelWaiters: (reason?: unknown) => void;
  /**
   * Waits until no request holds a slot, waits, or is between two attempts.
   *
   * Cancellation: an abort or timeout ends this wait, and leaves the requests alone.
   */
  whenIdle: (options?: WaitOptions) => Promise<void>;
  /** Asks the `perKey` function again for one key or, with no argument, for every key that is remembered. */
  refresh: (key?: unknown) => void;
}

/**
 * The options of `throttleFetch`, with one fixed rate at most. For every option, such as `rate: 'auto'`, a list
 * of rates, a `perKey` function or a `cost` of `{ input, output }`, use {@link RatedFetchOptions}.
 */
export interface ThrottleFetchOptions extends LockOptions {
  /** How many responses may be open at once. Default unlimited. */
  concurrency?: number | undefined;
  /** How often the underlying `fetch` may be called, retries included. Default unlimited. */
  rate?: Rate | RateSource | undefined;
  /** A `Semaphore` or `RedisSemaphore`. A request holds one permit for as long as it holds its slot. */
  semaphore?: AnySemaphore | undefined;
  /** Limits that each key has for itself. Keys then take turns. */
  perKey?: PerKeyLimits | undefined;
  /** Which key's limits, pause and learned quota apply to a request. Keys then take turns. Default: its origin. */
  key?: ((request: RequestSummary) => unknown) | undefined;
  /**
   * What a request counts in rates and in a learned token quota: one whole number for all, or a list that
   * goes through `rate` and then `perKey.rate`. Default 1.
   */
  cost?: ((request: RequestSummary) => number | readonly number[] | undefined) | undefined;
  /** A request with a higher number goes first, and its retries keep that number. Default 0. */
  priority?: ((request: RequestSummary) => number | undefined) | undefined;
  /** Gives each origin its own `concurrency`, `maxWaiters` and `rate`. A `RateSource` stays shared. */
  perOrigin?: boolean | undefined;
  /** How many times a request may be sent again. By default, only an idempotent one that was refused is. Default 0. */
  retries?: number | undefined;
  /** Decides which failures are retried. Asked after an error, a status from 400 or a declared refusal. */
  retryIf?: ((failure: FailedAttempt) => boolean | undefined | PromiseLike<boolean | undefined>) | undefined;
  /**
   * Asked for every response, to find a refusal that the headers do not show. Return the milliseconds to wait,
   * `true` for a refusal that names no time, `false` for no refusal, or `undefined` to go by status and headers.
   * A refusal that it declares is retried whatever the method.
   */
  retryAfter?:
    | ((answer: AnsweredAttempt) => number | boolean | undefined | PromiseLike<number | boolean | undefined>)
    | undefined;
  /** The longest, in milliseconds, that a server can stop a key. Default 60,000. */
  maxRetryAfter?: number | undefined;
  /** Milliseconds after which an attempt that has no headers yet aborts with `TimeoutError`. Default none. */
  attemptTimeout?: number | undefined;
  /** Milliseconds of silence from the server after which a body fails with `TimeoutError`. Default none. */
  bodyTimeout?: number | undefined;
  /** Whether a slot is held until the body has ended, which is the default, or only until the headers. */
  releaseOn?: 'body' | 'headers' | undefined;
  /** How many bytes of a body are read before the caller asks, and of a `Request`'s kept for a retry. Default 1 MiB. */
  readAhead?: number | undefined;
  /** Milliseconds after which a body whose read-ahead is full and unread gives up its slot. Default 1,000. */
  unreadTimeout?: number | undefined;
  /** What sends the requests. Default: the global `fetch`, as it is when `throttleFetch` is called. */
  fetch?: Fetch | undefined;
}

/** All the options of `throttleFetch`. */
export interface RatedFetchOptions<Key = string> extends Omit<
  ThrottleFetchOptions,
  'rate' | 'perKey' | 'cost'
> {
  /**
   * How often the underlying `fetch` may be called, retries included. With a list, every rate must allow it.
   * `'auto'` learns each key's quota from its responses. Default unlimited.
   */
  rate?: 'auto' | Rate | RateSource | readonly ('auto' | Rate | RateSource)[] | undefined;
  /** Limits that each key has for itself: the same for every key, or a function that gives them. Keys then take turns. */
  perKey?: PerKeyLimits | PerKeyFunction<Key> | undefined;
  /**
   * What a request counts in rates and in a learned token quota: one whole number for all, a list that goes
   * through `rate` and then `perKey.rate`, or `{ input, output }` for a model API. Default 1.
   */
  cost?: ((request: RequestSummary) => number | readonly number[] | TokenCost | undefined) | undefined;
}
