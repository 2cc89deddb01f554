// Follows one request, and tells the wrappers that it is in whether its client is still there and who has answered.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { badArgument } from '../core/check.js';
import {
  type CloseListener,
  closeListenersOf,
  connectionOf,
  isClosed,
  type RequestConnection,
} from './connection.js';
import { interceptSocketDestroy } from './late-handler.js';
import { sendsErrorOnTimeout } from './node-internals.js';
import {
  hasTimeoutListener,
  interceptTimeoutEvent,
  isPastDeadline,
  RequestTimeout,
  whenTimeoutIsHeard,
} from './request-timeout.js';
import { type EndListener, ResponseEnd } from './response-end.js';

export interface RequestListener {
  /** Nobody waits for the handler's answer any more. */
  abort(reason: unknown): void;
  hear(news: 'answered' | 'ended' | 'disconnected'): void;
}

export function checkRequest(req: IncomingMessage): void {
  if (typeof req !== 'object' || !req) throw badArgument('req', 'a request', req);
}

export function checkResponse(res: ServerResponse): void {
  if (typeof res?.end !== 'function') throw badArgument('res', 'a response', res);
}

// A property, because a WeakMap whose values refer to their keys slows every garbage collection.
const watchKey = Symbol('unpark.watch');
type Watched = { [watchKey]?: RequestWatch; res?: object };

export class RequestWatch implements CloseListener, EndListener {
  /** In order of arrival. The array is replaced, never changed, so a listener may leave while it is being told. */
  listeners: readonly RequestListener[] = [];
  /** Set when the request is abandoned: the client has disconnected, or has had the answer to a timeout. */
  abandonReason: DOMException | undefined = undefined;
  /** Whether the handler has ended the response. */
  isAnswered: boolean;
  /** Set once the request has timed out, and somebody other than its handler is going to answer. */
  timeout: RequestTimeout | undefined = undefined;
  /** Whether anything has listened for connect-timeout's event so far. */
  hasConnectTimeout = false;
  /** How many errors the request's wrappers have passed to `next`. */
  errorCount = 0;
  readonly end: ResponseEnd;
  private readonly connection: RequestConnection | undefined;
  private closeListeners: Set<CloseListener> | undefined = undefined;
  private controller: AbortController | undefined = undefined;
  /** Whether the handler has left the response to a stream, which never ends it once the request is abandoned. */
  private isPiped = false;
  private timeoutAnswerCallbacks: (() => void)[] | undefined = undefined;

  private constructor(
    readonly req: IncomingMessage,
    readonly res: ServerResponse,
  ) {
    this.connection = connectionOf(req);
    this.end = new ResponseEnd(res, this.connection, this);
    this.isAnswered = this.end.state === 'ended';
    this.noticeMissedTimeout();
    if (this.isAnswered) return;
    this.closeListeners = this.connection && closeListenersOf(this.connection).add(this);
    whenTimeoutIsHeard(req, () => {
      this.hasConnectTimeout = true;
      interceptTimeoutEvent(req, (emit) => {
        const timeout = this.startConnectTimeout();
        return this.listeners.length > 0 ? timeout.raise(emit) : emit();
      });
    });
  }

  /** The request's one watch, made if need be, and up to date. */
  static of(req: IncomingMessage, res: ServerResponse): RequestWatch {
    const watch = (res as Watched)[watchKey] ?? new RequestWatch(req, res);
    (res as Watched)[watchKey] = watch;
    // Adding a property to Express's request is slow, and `req.res` leads to the watch anyway.
    if ((req as Watched).res !== res) (req as Watched)[watchKey] = watch;
    watch.catchUp();
    return watch;
  }

  static find(req: IncomingMessage): RequestWatch | undefined {
    return (req as Watched)[watchKey] ?? ((req as Watched).res as Watched | undefined)?.[watchKey];
  }

  /** Aborts with `abandonReason`. Made on first use. */
  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.abandonReason) this.controller.abort(this.abandonReason);
    return this.controller.signal;
  }

  /** A disconnect after the handler's answer does not abandon the request, so this can be true by itself. */
  get isDisconnected(): boolean {
    return isClosed(this.connection);
  }

  add(listener: RequestListener): void {
    this.listeners = [...this.listeners, listener];
  }

  remove(listener: RequestListener): void {
    this.listeners = this.listeners.filter((other) => other !== listener);
    if (this.listeners.length > 0) return;
    this.timeout?.dispose();
    this.end.stopPolling();
  }

  /** Notices what has happened, but has not been announced by an event yet. */
  catchUp(): void {
    this.end.check();
    if (this.isDisconnected) this.connectionClosed();
  }

  /** Calls `sendError`, which passes the error of `holdTimeout` to `next`. The next answer is not the handler's. */
  raiseHoldTimeout(source: RequestListener, sendError: () => void): void {
    this.timeout ??= new RequestTimeout();
    this.timeout.source = source;
    this.timeout.hasSentError = true;
    this.timeout.raise(sendError);
  }

  /** Calls `callback` now, or, if an error handler has yet to answer a timeout, once it has. */
  afterTimeoutAnswer(callback: () => void): void {
    if (!this.timeout || this.timeout.isAnswered) return callback();
    this.timeoutAnswerCallbacks ??= [];
    this.timeoutAnswerCallbacks.push(callback);
  }

  abandon(message: string): void {
    if (this.abandonReason) return;
    const reason = new DOMException(message, 'AbortError');
    this.abandonReason = reason;
    this.controller?.abort(reason);
    for (const listener of this.listeners) listener.abort(reason);
    if (this.isPiped) this.handlerAnswered();
  }

  connectionClosed(): void {
    this.end.check();
    if (!this.isAnswered) this.abandon('The client disconnected');
    this.tell('disconnected');
  }

  endCalled(): void {
    this.noticeMissedTimeout();
    const { timeout } = this;
    if (!timeout) return this.handlerAnswered();
    timeout.countAnswer();
    this.end.mute();
    if (this.end.outermost) interceptSocketDestroy(this.req, this.res);
    timeout.asHandler(() => {
      this.abandon('The request timed out');
      for (const callback of this.timeoutAnswerCallbacks ?? []) callback();
    });
  }

  endCalledAgain(): void {
    this.timeout?.countAnswer();
    if (this.timeout?.handlerAnswered) this.handlerAnswered();
  }

  ended(): void {
    this.closeListeners?.delete(this);
    this.tell('ended');
  }

  piped(): void {
    if (!this.timeout) {
      this.isPiped = true;
      if (this.abandonReason) this.handlerAnswered();
    } else if (this.timeout.isAnswered) {
      this.endCalledAgain();
    }
    // Otherwise the stream may be the error handler's page, which says nothing about the handler.
  }

  /** connect-timeout's event may have come before this watch was made, or not through the `emit` that it replaced. */
  private noticeMissedTimeout(): void {
    if (this.timeout || !isPastDeadline(this.req) || !hasTimeoutListener(this.req)) return;
    this.startConnectTimeout().isAnswered = this.isAnswered;
  }

  private startConnectTimeout(): RequestTimeout {
    this.timeout ??= new RequestTimeout();
    this.timeout.hasSentError ||= sendsErrorOnTimeout(this.req);
    return this.timeout;
  }

  private handlerAnswered(): void {
    this.isAnswered = true;
    this.tell('answered');
  }

  private tell(news: Parameters<RequestListener['hear']>[0]): void {
    for (const listener of this.listeners) listener.hear(news);
  }
}
