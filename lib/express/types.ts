// Nothing here names Express's types, so the package works with either major version's, or with none.
import type { IncomingMessage, ServerResponse } from 'node:http';

export type Next = (error?: unknown) => void;
export type NodeHandler = (req: IncomingMessage, res: ServerResponse, next: Next) => unknown;

/**
 * Any handler. The wrappers return the very type that they are given, which is the one signature through
 * which a route's path still types `req.params`. Away from a route, bare parameters get Node's types.
 */
export type Handler = NodeHandler | CallableFunction;

/** The type of request that a handler declares, or Node's if it declares none. */
export type RequestOf<H> = H extends (req: infer Req, ...rest: never[]) => unknown
  ? unknown extends Req
    ? IncomingMessage
    : Req
  : IncomingMessage;

/** What a handler can rely on in its guard, whether the lock is local or on Redis. */
export interface RequestGuard {
  /** Lets the next request in before the handler has finished. On Redis it returns a promise. */
  release(): void | Promise<void>;
  /** Whether the hold has been given back. */
  readonly released: boolean;
  /** Aborts when the client disconnects, or a Redis lease is lost. Aborting does not release. */
  readonly signal: AbortSignal;
  /** On Redis, a number that rises with every grant. */
  readonly fence?: number;
}

/** Options that `exclusive` and `limited` share. */
export interface RouteOptions {
  /** Milliseconds that a request may wait before it gets a 503. Default 30,000. */
  timeout?: number | undefined;
  /** With this many requests waiting for a key or semaphore, a further one gets a 503. Default 10,000. */
  maxWaiters?: number | undefined;
  /** Milliseconds that a handler which returns no promise keeps its hold after a disconnect. Default 30,000. */
  disconnectGrace?: number | undefined;
}

/** The callback form of a lock or semaphore, from its callback on. */
export type SectionArguments = [
  fn: (guard: RequestGuard) => Promise<void>,
  options: { signal: AbortSignal; timeout: number },
];
