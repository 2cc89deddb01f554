// What `exclusive` and `limited` share: wait for a hold, run the handler under it, and report failures.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { AbortScope, subscribe, unsubscribe } from '../core/abort.js';
import { checkFunction, checkLimit, checkNumber, checkOptions } from '../core/check.js';
import { OverloadError, TimeoutError } from '../core/errors.js';
import { tracer } from '../core/trace.js';
import { KeyedMutex } from '../locks/keyed-mutex.js';
import { Semaphore } from '../locks/semaphore.js';
import { isBacklogFull, joinBacklog } from './backlog.js';
import { asFailure, HandlerRun, type Visit } from './handler-run.js';
import { requestSignal } from './request-signal.js';
import { type Claim, enclosingSections, withEnclosingFence } from './sections.js';
import type { Next, NodeHandler, RequestGuard, RouteOptions, SectionArguments } from './types.js';

const RETRY_AFTER_SECONDS = '1';

/** A claim, and the way to run a callback under it. */
export interface Entry extends Claim {
  enter(...section: SectionArguments): PromiseLike<unknown>;
}

/** A handler with its checked options. */
export interface Route {
  readonly handler: NodeHandler;
  /** For a lock that the route makes itself, so that diagnostics can tell routes apart. */
  readonly name: string;
  /** Its stack shows diagnostics the user's line, since only Express is on the stack of a request. */
  readonly origin: Error;
  readonly timeout: number;
  readonly maxWaiters: number;
  readonly disconnectGrace: number;
}

export function checkRoute(wrapper: string, handler: unknown, options: RouteOptions | undefined): Route {
  checkFunction('handler', handler);
  const { length, name } = handler as NodeHandler;
  // Express knows an error handler by its four parameters, and would call the wrapper as an ordinary one.
  if (length > 3) throw new TypeError(`handler must take (req, res, next), got ${length} parameters`);
  checkOptions(options);
  const { timeout = 30_000, maxWaiters = 10_000, disconnectGrace = 30_000 } = options ?? {};
  return {
    handler: handler as NodeHandler,
    name: `${wrapper}(${name})`,
    origin: new Error(),
    timeout: checkNumber('timeout', timeout),
    maxWaiters: checkLimit('maxWaiters', maxWaiters, 0),
    disconnectGrace: checkNumber('disconnectGrace', disconnectGrace, 0),
  };
}

/**
 * The wrapper's promise resolves when the hold has ended, which is what an enclosing wrapper goes by.
 * Errors go to `next`, since Express 4 ignores the promise.
 */
export function wrap<H>(route: Route, entryFor: (req: IncomingMessage) => Entry): H {
  const wrapper = async (req: IncomingMessage, res: ServerResponse, next: Next): Promise<void> => {
    const signal = requestSignal(req, res);
    if (signal.aborted) return;
    let entry: Entry;
    try {
      entry = entryFor(req);
    } catch (error) {
      return next(asFailure(error));
    }
    const enclosing = enclosingSections(req).at(-1)?.guard.signal;
    if (enclosing === undefined) return serve(route, entry, { req, res, next, signal });
    // If an enclosing wrapper loses its lease, that ends this wait too, or shows in this guard's signal.
    const either = new AbortScope(signal);
    if (enclosing.aborted) either.abort(enclosing.reason);
    else subscribe(enclosing, either);
    await serve(route, entry, { req, res, next, signal: either.signal });
    unsubscribe(enclosing, either);
    either.detach();
  };
  // Diagnostics and errors name a route after its handler, also through nested wrappers.
  return Object.defineProperty(wrapper, 'name', { value: route.name }) as H;
}

async function serve(route: Route, entry: Entry, visit: Visit): Promise<void> {
  const { req, res, next, signal } = visit;
  // A full backlog forbids waiting, not entering: with `maxWaiters: 0` it is always full.
  const full = isBacklogFull(entry, route.maxWaiters);
  let leaveBacklog: (() => void) | undefined;
  let run: HandlerRun | undefined;
  const section = (guard: RequestGuard): Promise<void> => {
    leaveBacklog?.();
    // A grant is final, though the client or a lease may have gone since.
    for (const each of [requestSignal(req, res), signal, guard.signal]) each.throwIfAborted();
    run = new HandlerRun(visit, entry, withEnclosingFence(req, entry, guard), route.disconnectGrace);
    run.start(route.handler);
    return run.done;
  };
  try {
    const queued = localQueueLength(entry.source);
    const enter = (): PromiseLike<unknown> =>
      entry.enter(section, { signal, timeout: full ? 0 : route.timeout });
    const held = tracer ? tracer.onBehalfOf(route.origin, enter) : enter();
    // A local lock shows at once whether the call had to queue. Any other is waited for until it answers.
    const waits = queued === undefined || localQueueLength(entry.source) !== queued;
    if (waits && !full) leaveBacklog = joinBacklog(entry);
    await held;
  } catch (error) {
    leaveBacklog?.();
    if (run !== undefined) {
      // The lease was lost. Answering in place of a handler that is still working would make it throw.
      await run.done;
      if (!run.failed) next(asFailure(error));
    } else if (!requestSignal(req, res).aborted) {
      next(asRefusal(error, full, route, res));
    }
  }
}

function localQueueLength(source: object): number | undefined {
  return source instanceof KeyedMutex || source instanceof Semaphore ? source.queueLength : undefined;
}

/**
 * Turns "busy" into a 503, and leaves other failures as they are. The error is a new one, because the
 * lock's may name the key, or be one object that `cancelWaiters` gave to every waiter.
 */
function asRefusal(cause: unknown, full: boolean, route: Route, res: ServerResponse): unknown {
  const timedOut = cause instanceof TimeoutError;
  if (!timedOut && !(cause instanceof OverloadError)) return asFailure(cause);
  const error =
    timedOut && !full
      ? new TimeoutError(`Timed out after ${route.timeout} ms waiting to enter ${route.name}`)
      : new OverloadError(`Too many requests waiting to enter ${route.name}`);
  // Express's own error handler reads `headers`, but an application's seldom does.
  if (!res.headersSent) res.setHeader('Retry-After', RETRY_AFTER_SECONDS);
  const headers = { 'Retry-After': RETRY_AFTER_SECONDS };
  return Object.assign(error, { status: 503, statusCode: 503, headers, cause });
}
