// What a handler can ask about its own request.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkRequest, checkResponse, RequestWatch } from './request-watch.js';
import type { RequestGuard } from './types.js';
import { visitsOf } from './visit.js';

/**
 * A signal that aborts, with an `AbortError`, when the client disconnects before the response has ended, or
 * is answered because of connect-timeout or `holdTimeout`. It works in any handler, and every call for one
 * request returns the same signal.
 *
 * @example
 * const upstream = await fetch(url, { signal: requestSignal(req, res) });
 */
export function requestSignal(req: IncomingMessage, res: ServerResponse): AbortSignal {
  checkRequest(req);
  checkResponse(res);
  const isFirstCall = RequestWatch.find(req) === undefined;
  const watch = RequestWatch.of(req, res);
  if (isFirstCall && watch.timeout?.isAnswered) watch.abandon('The request timed out');
  return watch.signal;
}

/**
 * The guard that this request's handler runs under: the innermost, if wrappers are nested, with the
 * fence of the nearest Redis lock. It is `undefined` outside `exclusive` and `limited`, and once their
 * hold has ended.
 *
 * @example
 * await store.write(record, { fence: guardOf(req)?.fence });
 */
export function guardOf(req: IncomingMessage): RequestGuard | undefined {
  checkRequest(req);
  const watch = RequestWatch.find(req);
  return watch && visitsOf(watch).findLast(({ guard }) => guard)?.guard;
}
