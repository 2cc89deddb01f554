// Tells when a response has really ended.
//
// A call of `res.end` is too early: express-session first saves, and compression first flushes. The 'finish' event
// is too late: it waits for a slow reader, and for earlier pipelined responses, which may be waiting for this lock.
// A disconnect also suppresses 'finish' on HTTP/1, and fakes it on HTTP/2.
import type { ServerResponse } from 'node:http';
import { backgroundTimer } from '../core/clock.js';
import { isClosed, type RequestConnection } from './connection.js';
import { callBack, ignoreLateWrites } from './late-handler.js';
import { tapWrites, watchPipes } from './node-internals.js';

export interface EndListener {
  /** Somebody has called `res.end`. Middleware may have deferred its effect. */
  endCalled(): void;
  /** The end has taken effect. */
  ended(): void;
  /** The response was answered again after `mute`, and that answer was ignored. */
  endCalledAgain(): void;
  /** A stream that is going to end the response has been piped to it. */
  piped(): void;
}

type Method = (...args: unknown[]) => unknown;

/** The longest time between two looks at a deferred end, where its writes cannot be seen. */
const SLOWEST_POLL_MS = 100;

const endKey = Symbol('unpark.end');
type Intercepted = { [endKey]: ResponseEnd };

/** One for all responses, because V8 keeps accessors for long, and closures would keep each request in memory. */
const endProperty: PropertyDescriptor = {
  get(this: Intercepted): Method | undefined {
    return this[endKey].outermost;
  },
  set(this: Intercepted, end: Method): void {
    if (Object.hasOwn(this, 'end')) return this[endKey].addLayer(end);
    // `this` was made by `Object.create(res)`. Its `end` is its own, and must not replace that of `res`.
    Object.defineProperty(this, 'end', { value: end, writable: true, enumerable: true, configurable: true });
  },
};

export class ResponseEnd {
  /** It is `'deferred'` from the call of `end` until middleware has passed that call on to Node. */
  state: 'open' | 'deferred' | 'ended';
  /** What `res.end` gives, once it is intercepted. Each middleware that replaces `end` adds a layer. */
  outermost: Method | undefined = undefined;
  /** The layer through which the response was ended. The layers below it are called by middleware. */
  private calledLayer: Method | undefined = undefined;
  private hasMiddleware = false;
  private isMuted = false;
  private cancelPoll: (() => void) | undefined = undefined;

  constructor(
    private readonly res: ServerResponse,
    private readonly connection: RequestConnection | undefined,
    private readonly listener: EndListener,
  ) {
    this.state = res.writableEnded ? 'ended' : 'open';
    // For code that calls the original `end`. A cancelled HTTP/2 stream finishes without having ended.
    res.on?.('finish', () => {
      if (res.writableEnded !== false) this.reach('ended');
    });
  }

  /**
   * Whether a deferred end would go unnoticed. After a disconnect HTTP/2 ignores the call, and compression has
   * destroyed the stream that would have made it.
   */
  get isHidden(): boolean {
    return this.isCancelledStream || (isClosed(this.connection) && !!this.res.getHeader('content-encoding'));
  }

  /** From now on, sees each call of `res.end` as it is made, also where later middleware replaces the method. */
  intercept(): void {
    if (this.outermost || this.state !== 'open') return;
    const { res } = this;
    this.hasMiddleware = Object.hasOwn(res, 'end');
    this.outermost = this.layerOver(Reflect.get(res, 'end') as Method);
    // For speed. Express gives each response a hidden class of its own, which makes every access slow. Turning
    // a value into an accessor makes V8 use a dictionary instead.
    res.end = this.outermost as ServerResponse['end'];
    Object.defineProperty(res, 'end', endProperty);
    (res as ServerResponse & Intercepted)[endKey] = this;
    if (typeof res.on === 'function') watchPipes(res, () => this.listener.piped());
  }

  addLayer(end: Method): void {
    this.hasMiddleware = true;
    this.outermost = this.layerOver(end);
  }

  /** Makes further writes to an intercepted response do nothing, as they would after a disconnect. */
  mute(): void {
    if (!this.outermost) return;
    this.isMuted = true;
    ignoreLateWrites(this.res, () => this.listener.endCalledAgain());
  }

  /** Notices an end that has taken effect. */
  check(): void {
    if (this.res.writableEnded) this.reach('ended');
  }

  /** Polls a deferred end, until `stopPolling` or until a tapped write shows that polling is not needed. */
  startPolling(): void {
    if (!this.cancelPoll) this.pollIn(1);
  }

  stopPolling(): void {
    this.cancelPoll?.();
    this.cancelPoll = undefined;
  }

  private get isCancelledStream(): boolean {
    return 'stream' in this.res && isClosed(this.connection);
  }

  private layerOver(end: Method): Method {
    const layer: Method = (...args) => {
      if (this.isMuted && (layer === this.calledLayer || this.res.writableEnded)) {
        callBack(args);
        this.listener.endCalledAgain();
        return this.res;
      }
      const isFirstCall = this.calledLayer === undefined;
      this.calledLayer ??= layer;
      let result: unknown;
      try {
        result = end.apply(this.res, args);
      } catch (error) {
        if (isFirstCall) this.calledLayer = undefined;
        throw error;
      }
      if (isFirstCall) this.reach(this.wasDeferred() ? 'deferred' : 'ended');
      else this.check();
      return result;
    };
    return layer;
  }

  private wasDeferred(): boolean {
    const { res } = this;
    if (this.isCancelledStream) return this.hasMiddleware && !res.writableEnded;
    // A mock's `end` has no effect to wait for.
    return res.writableEnded === false && (this.connection !== undefined || res.headersSent);
  }

  private reach(state: 'deferred' | 'ended'): void {
    const before = this.state;
    if (before === 'ended') return;
    this.state = state;
    if (before === 'open') this.listener.endCalled();
    if (state === 'deferred') return this.followDeferredEnd();
    this.stopPolling();
    this.listener.ended();
  }

  /** The whole body is in memory by now, so back-pressure would only make compression wait for a slow reader. */
  private followDeferredEnd(): void {
    tapWrites(this.res, () => {
      this.stopPolling();
      void Promise.resolve().then(() => this.checkAndDrain());
    });
    this.res.emit('drain');
  }

  private checkAndDrain(): void {
    this.check();
    // Newer versions of Node gather a tick's chunks, and push back before any of them reaches the tap.
    if (this.res.writableNeedDrain) this.res.emit('drain');
  }

  private pollIn(ms: number): void {
    this.cancelPoll = backgroundTimer(ms, () => {
      // Compression writes one chunk for each 'drain', so poll quickly while it is being held back.
      this.pollIn(this.res.writableNeedDrain ? 1 : Math.min(2 * ms, SLOWEST_POLL_MS));
      this.checkAndDrain();
    });
  }
}
