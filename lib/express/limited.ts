import { badArgument, checkLimit } from '../core/check.js';
import { Semaphore } from '../locks/semaphore.js';
import type { Handler, InContext, RouteOptions, SectionArguments } from './types.js';
import { checkRoute, type Entry, wrap } from './wrap.js';

/** What `limited` needs of its `semaphore`. A `Semaphore` and a `RedisSemaphore` both have it. */
export interface PermitSource {
  /** Runs the callback with one permit. */
  withPermit: (...section: SectionArguments) => PromiseLike<unknown>;
}

/** Options of `limited`, which takes either `concurrency` or `semaphore`. */
export type LimitedOptions = RouteOptions &
  (
    | {
        /** How many requests may be in the handler at once: a whole number from 1 up, or `Infinity`. */
        concurrency: number;
        semaphore?: undefined;
      }
    | {
        /** Each request takes one permit. Routes that share this share the cap. */
        semaphore: PermitSource;
        concurrency?: undefined;
      }
  );

function semaphoreFor(options: Partial<LimitedOptions> | undefined, name: string): PermitSource {
  const { concurrency, semaphore } = options ?? {};
  if ((concurrency === undefined) === (semaphore === undefined)) {
    throw new TypeError(`limited needs concurrency or semaphore, got ${semaphore ? 'both' : 'neither'}`);
  }
  if (semaphore === undefined) {
    return new Semaphore(Math.min(checkLimit('concurrency', concurrency, 1), Number.MAX_SAFE_INTEGER), {
      name,
    });
  }
  if (typeof semaphore?.withPermit === 'function') return semaphore;
  throw badArgument('semaphore', 'a Semaphore or a RedisSemaphore', semaphore);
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
export function limited<H extends Handler>(handler: InContext<H>, options: LimitedOptions): H {
  const route = checkRoute('limited', handler, options);
  const source = semaphoreFor(options, route.name);
  const entry: Entry = {
    source,
    keys: [''],
    isPermit: true,
    enter: (...section) => source.withPermit(...section),
  };
  return wrap(route, () => entry);
}
