import type { IncomingMessage } from 'node:http';
import { badArgument, checkFunction } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { textKey } from '../core/text-key.js';
import { KeyedMutex } from '../locks/keyed-mutex.js';
import { heldAround } from './sections.js';
import type { Handler, InContext, RequestOf, RouteOptions, SectionArguments } from './types.js';
import { checkRoute, type Entry, wrap } from './wrap.js';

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
  key?(this: void, req: Req): string | number | readonly (string | number)[];
  /** Routes that share this exclude each other. By default the route has a `KeyedMutex` of its own. */
  locks?: KeyedLocks | undefined;
}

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
  handler: InContext<H>,
  options?: ExclusiveOptions<RequestOf<H>>,
): H {
  const route = checkRoute('exclusive', handler, options);
  const { key = () => '', locks = new KeyedMutex<string>({ name: route.name }) } = options ?? {};
  checkFunction('key', key);
  if (typeof locks?.withLock !== 'function' || typeof locks.withLocks !== 'function') {
    throw badArgument('locks', 'a KeyedMutex or a RedisKeyedMutex', locks);
  }
  return wrap(route, (req) => {
    const keys = distinctKeys(key(req as RequestOf<H>));
    const entry: Entry = {
      source: locks,
      keys,
      enter: (...section) =>
        keys.length === 1 ? locks.withLock(keys[0]!, ...section) : locks.withLocks(keys, ...section),
    };
    if (!heldAround(req, entry)) return entry;
    throw new IllegalStateError(
      `${route.name} needs a key that its request holds already: lock it only once`,
    );
  });
}
