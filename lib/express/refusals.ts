// The errors that a route makes, and sends to `next`.
import type { ServerResponse } from 'node:http';
import { OverloadError, TimeoutError } from '../core/errors.js';
import type { Route } from './route.js';

const RETRY_AFTER_SECONDS = '1';

/** Errors are told apart by their code, because a lock may come from another copy of the package. */
export function codeOf(error: unknown): unknown {
  return (error as { code?: unknown } | null | undefined)?.code;
}

/** Given a falsy error, `next` would go on to the following handler as if all were well. */
export function asFailure(error: unknown): unknown {
  return error || new Error(`A handler or its lock failed with ${error === '' ? '""' : String(error)}`);
}

/** The error gets the stack of the route's definition, because only a timer or Express is on the present one. */
function withStatus503<E extends Error>(error: E, { origin }: Route): E {
  const stack = origin.stack?.replace(/^Error.*/, () => `${error.name}: ${error.message}`);
  return Object.assign(error, { status: 503, statusCode: 503, stack });
}

/** It has no `Retry-After`, because the handler's work may yet take effect. */
export function holdTimedOut(route: Route): TimeoutError {
  return withStatus503(
    new TimeoutError(`Held ${route.label} for over ${route.holdTimeout} ms`, 'hold'),
    route,
  );
}

/**
 * A new error in place of the lock's, which may name the key, or be one object that `cancelWaiters` gave to
 * every waiter. Undefined if trying again later would not help.
 */
function temporaryError(cause: unknown, isBacklogFull: boolean, route: Route): Error | undefined {
  const code = codeOf(cause);
  if (code === 'UNPARK_OVERLOAD' || (code === 'UNPARK_TIMEOUT' && isBacklogFull)) {
    return Object.assign(new OverloadError(`Too many requests waiting to enter ${route.label}`), { cause });
  }
  if (code === 'UNPARK_TIMEOUT') {
    const message = `Timed out after ${route.timeout} ms waiting to enter ${route.label}`;
    return Object.assign(new TimeoutError(message), { cause });
  }
  if (code !== 'UNPARK_BACKEND') return undefined;
  // The class is taken from the error, so that this entry does not load unpark/redis.
  const { constructor: BackendError, cause: clientError } = cause as Error;
  const error = new (BackendError as ErrorConstructor)(`Could not use Redis to enter ${route.label}`);
  return Object.assign(error, { cause: clientError });
}

/** Turns a wait that failed for now into a 503 with `Retry-After`, and leaves other failures as they are. */
export function asRefusal(
  cause: unknown,
  isBacklogFull: boolean,
  route: Route,
  res: ServerResponse,
): unknown {
  const error = temporaryError(cause, isBacklogFull, route);
  if (!error) return asFailure(cause);
  // Express's own error handler reads `headers`, but an application's seldom does.
  if (!res.headersSent) res.setHeader('Retry-After', RETRY_AFTER_SECONDS);
  return Object.assign(withStatus503(error, route), { headers: { 'Retry-After': RETRY_AFTER_SECONDS } });
}
