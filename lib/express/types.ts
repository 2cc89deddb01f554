// Nothing here names Express's types, so the package works with either major version's, or with none.
import type { IncomingMessage, ServerResponse } from 'node:http';

export type Next = (error?: unknown) => void;
export type NodeHandler = (req: IncomingMessage, res: ServerResponse, next: Next) => unknown;
/** A handler that has been given its request and response. */
export type BoundHandler = (next: Next) => unknown;

/** The middleware form. It is a method's type, which compares loosely, so that Express's own handler types fit it. */
export type Middleware = { call(req: IncomingMessage, res: ServerResponse, next: Next): unknown }['call'];

/**
 * Any handler. The wrappers return the very type that they are given, which is the one signature through
 * which a route's path still types `req.params`.
 */
export type Handler = CallableFunction;

/**
 * `H`, as the context for a handler's bare parameters. Older compilers, 5.6 for one, hand over the route's
 * handler type with its type parameters still open, which makes `req.params` and `res.json` unusable.
 * Express's default handler type stands in there: it is the call signature of `req.app`.
 */
export type InContext<H> =
  IsOpen<RequestOf<H>> extends false ? H : DefaultHandler<RequestOf<H>> | CallableFunction;

/** A test on an open type would be put off, but inference answers at once, by falling back to its constraint. */
type IsOpen<Req> = Req extends { query: unknown }
  ? Req extends { query: infer Query extends object | 'open' } | { query: unknown }
    ? [Query] extends [object]
      ? false
      : true
    : never
  : false;

type DefaultHandler<Req> = Req extends { app: (req: infer Q, res: infer S, next: infer N) => unknown }
  ? (req: Q, res: S, next: N) => unknown
  : never;

/**
 * Works as `NoInfer` does, also on compilers before 5.4. Without it, the compiler infers the handler's type from
 * the type of `key`'s parameter.
 */
type NotInferred<T> = [T][T extends unknown ? 0 : never];

/** The type of request that a handler declares. An untyped handler has an untyped request. */
export type RequestOf<H> = unknown extends H
  ? NotInferred<H>
  : H extends (req: infer Req extends object, ...rest: never[]) => unknown
    ? Req
    : IncomingMessage;

/** The type of request where middleware of type `H` is expected. */
export type MountedRequest<H> = H extends (req: infer Req extends object, ...rest: never[]) => unknown
  ? IsOpen<Req> extends false
    ? Req
    : DefaultHandler<Req> extends (req: infer Default, ...rest: never[]) => unknown
      ? Default
      : never
  : IncomingMessage;

/** `Options`. The compiler fills in `H` from the expected result only in an argument whose type is conditional on it. */
export type ForMount<H, Options> = [H] extends [unknown] ? Options : never;

/** What `key` returns. Keys compare as strings. */
export type RouteKey = string | number;

/** What a handler can rely on in its guard, whether the lock is local or on Redis. */
export interface RequestGuard {
  /** Lets the next request in before the handler has finished. On Redis it returns a promise. */
  release(): void | Promise<void>;
  /** Whether the hold has been given back. */
  readonly released: boolean;
  /** Aborts with `requestSignal`, at `holdTimeout`, or when a Redis lease is lost. Aborting does not release. */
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
  /**
   * Milliseconds that a request may hold. When they pass, its guard's signal aborts and the client gets a 503,
   * but nobody else enters until the handler has finished. Default unlimited.
   */
  holdTimeout?: number | undefined;
  /** Names the route in errors, diagnostics and metrics. By default errors use the handler's name. */
  name?: string | undefined;
}

/** The callback form of a lock or semaphore, from its callback on. */
export type SectionArguments = [
  fn: (guard: RequestGuard) => Promise<void>,
  options: { signal: AbortSignal; timeout: number },
];
