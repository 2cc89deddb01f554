import type { IncomingMessage } from 'node:http';
import { badArgument, checkFlag, checkFunction, checkLimit, textKey } from '../core/check.js';
import { Semaphore } from '../locks/semaphore.js';
import { isLocal } from './need.js';
import { checkRoute, type Route, splitArguments } from './route.js';
import { RoutePermits } from './route-permits.js';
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

/** The method as it was at load, to tell whether a subclass or a spy has replaced it. */
const { withPermit } = Semaphore.prototype as PermitSource;

/** What `limited` needs of its `semaphore`. A `Semaphore` and a `RedisSemaphore` both have it. */
export interface PermitSource {
  /** Runs the callback with one permit. If the route has a `key`, the options have the request's as `key`. */
  withPermit: (...section: SectionArguments) => PromiseLike<unknown>;
}

/** Options of `limited`, which takes either `concurrency` or `semaphore`. */
export type LimitedOptions<Req = IncomingMessage> = RouteOptions & {
  /** Makes the cap one for each key. Keys compare as strings. A local `Semaphore` has no keys. */
  key?(this: void, req: Req): RouteKey;
} & (
    | {
        /** How many requests may be in the handler at once: a whole number from 1 up, or `Infinity`. */
        concurrency: number;
        /** Once the queue has not been empty for 100 ms, serves the newest requests first. */
        shed?: boolean | undefined;
        semaphore?: undefined;
      }
    | {
        /** Each request takes one permit. Routes that share this share the cap. */
        semaphore: PermitSource;
        concurrency?: undefined;
        shed?: false | undefined;
      }
  );

function permitsFor(options: Partial<LimitedOptions> | undefined, route: Route): PermitSource {
  const { concurrency, semaphore, key, shed } = options ?? {};
  if ((concurrency === undefined) === (semaphore === undefined)) {
    throw new TypeError(`limited needs concurrency or semaphore, got ${semaphore ? 'both' : 'neither'}`);
  }
  const sheds = checkFlag('shed', shed);
  if (semaphore === undefined) {
    const permits = Math.min(checkLimit('concurrency', concurrency, 1), Number.MAX_SAFE_INTEGER);
    return new RoutePermits(route.lockName, permits, sheds, route.maxWaiters);
  }
  if (typeof semaphore?.withPermit !== 'function') {
    throw badArgument('semaphore', 'a Semaphore or a RedisSemaphore', semaphore);
  }
  if (sheds) throw new TypeError('shed is for limited with concurrency, got it with a semaphore');
  if (key && isLocal(semaphore)) {
    throw new TypeError('key needs concurrency or a RedisSemaphore, got a Semaphore, which has no keys');
  }
  return semaphore;
}

/**
 * Wraps an Express handler so that only so many requests are in it at once. The rest wait in order of
 * arrival. A permit is held for as long as `exclusive` holds its lock, and overload gives the same 503.
 *
 * Cancellation: a client that leaves while queued loses its place, and its handler never runs. One that
 * leaves later aborts `requestSignal`, but the handler keeps its permit until it has finished.
 *
 * @example
 * app.get('/report', limited(buildReport, { concurrency: 4 }));
 */
export function limited<H extends Handler>(handler: InContext<H>, options: LimitedOptions<RequestOf<H>>): H;
/**
 * Middleware that lets only so many requests through at once, and holds until the response has ended. It
 * covers all that follows it.
 *
 * Cancellation: it sees no promise, so after a disconnect it holds until the response is ended, for at most
 * `disconnectGrace`.
 *
 * @example
 * app.use('/reports', limited({ concurrency: 4, shed: true }));
 */
export function limited<H extends Middleware>(options: ForMount<H, LimitedOptions<MountedRequest<H>>>): H;
/** The first form again, because `Parameters<typeof limited>` and the compiler's messages go by the last. */
export function limited<H extends Handler>(handler: InContext<H>, options: LimitedOptions<RequestOf<H>>): H;
export function limited(...args: unknown[]): Handler {
  const [handler, options] = splitArguments<LimitedOptions>(args);
  const route = checkRoute('limited', handler, options);
  const source = permitsFor(options, route);
  const keyOf = options?.key;
  if (keyOf !== undefined) checkFunction('key', keyOf);
  return wrap(route, (req) => {
    const key = keyOf && textKey(keyOf(req));
    return {
      source,
      keys: [key ?? ''],
      isPermit: true,
      isPlain: source instanceof RoutePermits || source.withPermit === withPermit,
      enter: (fn, wait) => source.withPermit(fn, key === undefined ? wait : Object.assign(wait, { key })),
    };
  });
}
