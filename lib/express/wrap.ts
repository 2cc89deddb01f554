// The function that Express calls, for both wrappers and both forms.
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Need } from './need.js';
import { asFailure } from './refusals.js';
import { checkRequest, checkResponse, RequestWatch } from './request-watch.js';
import type { Route } from './route.js';
import type { BoundHandler, Next } from './types.js';
import { stopRequest, Visit, visitsOf } from './visit.js';

const TRY_AGAIN_LATER = 1013;

/** What express-ws passes in place of a response. */
interface UpgradedRequest extends IncomingMessage {
  ws: { close(code: number): void };
  res: ServerResponse;
}

/**
 * The wrapper's promise resolves when the hold has ended, which is what an enclosing wrapper goes by.
 * Errors go to `next`, since Express 4 ignores the promise.
 */
export function wrap<H>(route: Route, needOf: (req: IncomingMessage) => Need): H {
  const { handler } = route;
  // Not `handler.bind`, which on a router adds a route for the HTTP method BIND.
  const bindHandler = (req: IncomingMessage, res: ServerResponse): BoundHandler | undefined =>
    handler && ((next) => handler(req, res, next));

  const serve = (
    req: IncomingMessage,
    res: ServerResponse,
    next: Next,
    boundHandler: BoundHandler | undefined,
  ): Promise<void> | void => {
    let visit: Visit;
    try {
      checkRequest(req);
      checkResponse(res);
      const watch = RequestWatch.of(req, res);
      watch.end.intercept();
      if (watch.abandonReason) return stopRequest(watch, visitsOf(watch));
      visit = new Visit(route, boundHandler, needOf(req), watch, next);
    } catch (error) {
      return next(asFailure(error));
    }
    return visit.run();
  };

  /** express-ws calls a route's functions with `(ws, req, next)`, and leaves the socket open after an error. */
  const serveSocket = (req: UpgradedRequest, next: Next): Promise<void> | void => {
    const { ws, res } = req;
    const closeIfRefused: Next = (error) => {
      if ((error as { status?: unknown } | undefined)?.status === 503) ws.close(TRY_AGAIN_LATER);
      next(error);
    };
    return serve(req, res, closeIfRefused, bindHandler(ws as never, req as never));
  };

  const wrapper = async (req: IncomingMessage, res: ServerResponse, next: Next): Promise<void> => {
    const upgraded = res as unknown as UpgradedRequest | undefined;
    await (upgraded?.ws && upgraded.ws === (req as unknown)
      ? serveSocket(upgraded, next)
      : serve(req, res, next, bindHandler(req, res)));
  };
  // Diagnostics and errors name a route after its handler, also through nested wrappers.
  return Object.defineProperty(wrapper, 'name', { value: route.label }) as H;
}
