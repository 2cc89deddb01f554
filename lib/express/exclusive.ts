import type { IncomingMessage } from 'node:http';
import { badArgument, checkFlag, checkFunction, textKey } from '../core/check.js';
import { KeyedMutex } from '../locks/keyed-mutex.js';
import { checkRoute, splitArguments } from './route.js';
import type {
  ForMount,
  Handler,
  InContext,
  Middleware,
  MountedRequest,
  RequestOf,
  RouteKey,
  RouteOptions,
  SectionArguments,
} from './types.js';
import { wrap } from './wrap.js';

/** The methods as they were at load, to tell whether a subclass or a spy has replaced them. */
const { withLock, withLocks } = KeyedMutex.prototype as KeyedLocks;

/** What `exclusive` needs of its `locks`. A `KeyedMutex<string>` and a `RedisKeyedMutex` both have it. */
export interface KeyedLocks {
  /** Runs the callback under one key. */
  withLock: (key: string, ...section: SectionArguments) => PromiseLike<unknown>;
  /** Runs the callback under several keys, taken together. */
  withLocks: (keys: string[], ...section: SectionArguments) => PromiseLike<unknown>;
}

/** Options of `exclusive`. */
export interface ExclusiveOptions<Req = IncomingMessage> extends RouteOptions {
  /** What to lock for a request. Keys compare as strings. By default every request has the key `''`. */
  key?(this: void, req: Req): RouteKey | readonly RouteKey[];
  /** Routes that share this exclude each other. By default the route has a `KeyedMutex` of its own. */
  locks?: KeyedLocks | undefined;
}

/**
 * Every handler fits this. When the middleware form has a wrong `key`, the compiler tries its options as a handler
 * too. With this it then reports the wrong `key`, and not that handlers have no such property.
 */
type KeyHint<H> = { key?: ExclusiveOptions['key'] | H['key' & keyof H] };

function distinctKeys(key: unknown): string[] {
  if (!Array.isArray(key)) return [textKey(key)];
  if (key.length === 0) throw new TypeError('key must name at least one key, got an empty array');
  return [...new Set(Array.from(key, textKey))];
}

/**
 * Wraps an Express handler so that requests with the same key run one at a time, in order of arrival.
 * The lock is held until the handler's promise has settled and it has ended the response, called `next`,
 * thrown, or lost its client. Past `timeout` or `maxWaiters`, `next` gets an error with `status` 503.
 *
 * Cancellation: a client that leaves while queued loses its place, and its handler never runs. One that
 * leaves later aborts `requestSignal`, but the handler keeps the lock until it has finished.
 *
 * @example
 * app.post('/accounts/:id/pay', exclusive(pay, { key: (req) => req.params.id }));
 */
export function exclusive<H extends Handler>(
  handler: InContext<H> & KeyHint<H>,
  options?: ExclusiveOptions<RequestOf<H>>,
): H;
/**
 * Middleware that lets requests with the same key through one at a time, and holds until the response has
 * ended. It covers all that follows it.
 *
 * Cancellation: it sees no promise, so after a disconnect it holds until the response is ended, for at most
 * `disconnectGrace`.
 *
 * @example
 * app.use('/cart', exclusive({ key: (req) => req.sessionID }));
 */
export function exclusive<H extends Middleware>(options: ForMount<H, ExclusiveOptions<MountedRequest<H>>>): H;
/** Middleware that lets one request through at a time, and holds until the response has ended. */
export function exclusive<H extends Middleware>(): H;
/** The first form again, because `Parameters<typeof exclusive>` and the compiler's messages go by the last. */
export function exclusive<H extends Handler>(
  handler: InContext<H> & KeyHint<H>,
  options?: ExclusiveOptions<RequestOf<H>>,
): H;
export function exclusive(...args: unknown[]): Handler {
  const [handler, options] = splitArguments<ExclusiveOptions & { shed?: unknown }>(args);
  const route = checkRoute('exclusive', handler, options);
  const { lockName: name, maxWaiters } = route;
  const { key = () => '', locks = new KeyedMutex<string>({ name, maxWaiters }), shed } = options ?? {};
  checkFunction('key', key);
  if (checkFlag('shed', shed)) {
    throw new TypeError('shed is for limited with concurrency, got it in exclusive');
  }
  if (typeof locks?.withLock !== 'function' || typeof locks.withLocks !== 'function') {
    throw badArgument('locks', 'a KeyedMutex or a RedisKeyedMutex', locks);
  }
  return wrap(route, (req) => {
    const keys = distinctKeys(key(req));
    return {
      source: locks,
      keys,
      isPermit: false,
      isPlain: locks.withLock === withLock && locks.withLocks === withLocks,
      enter: (fn, wait) =>
        keys.length === 1 ? locks.withLock(keys[0]!, fn, wait) : locks.withLocks(keys, fn, wait),
    };
  });
}
