// Chooses how to see a body end, for the kind of response at hand.
//
// Most bodies are read whole and at once, and then the end of that read is the end of the body. So on Node a
// response is first watched lazily, and gets a relay only if its body is streamed, cloned or left unread. A relay
// for every response would add a quarter to the CPU time of a small request.
import { hostProcess } from '../core/platform.js';
import { METADATA, relayBody } from './body-relay.js';
import { type BodyWatch, WHOLE_READS } from './body-watch.js';
import { isNodeBody, watchNodeBody } from './node-body.js';
import type { AnyBody } from './streams.js';

/** How many promise jobs a caller has to start reading, before the body is read ahead for it. */
const JOBS_TO_START_READING = 16;

const LAZY_WATCH = /* @__PURE__ */ Symbol('unpark.watch');

type WatchedResponse = Response & { [LAZY_WATCH]: LazyWatch };
type Method = (...args: unknown[]) => unknown;

class LazyWatch {
  readonly response: Response;
  readonly body: ReadableStream;
  readonly watch: BodyWatch;
  /** Once there is a twin, it has the body, and every read goes to it. */
  twin: Response | undefined;
  /** Whether `text()` or the like has taken the original body. */
  isReadWhole = false;

  constructor(response: Response, body: ReadableStream, watch: BodyWatch) {
    this.response = response;
    this.body = body;
    this.watch = watch;
  }

  /** The twin, which is made now unless the body has been taken. */
  relay(): Response | undefined {
    if (!this.twin && !this.isReadWhole && !this.body.locked) {
      this.twin = relayBody(this.response, this.body, this.watch);
    }
    return this.twin;
  }

  readWhole(name: string): unknown {
    if (this.twin) return this.call(name, []);
    const read = (Reflect.get(Response.prototype, name) as () => Promise<unknown>).call(this.response);
    // A second read fails at once, and must not release the slot of the first.
    if (this.isReadWhole) return read;
    this.isReadWhole = true;
    return read.finally(() => this.watch.end());
  }

  get(name: string): unknown {
    const twin = this.relay();
    return twin ? Reflect.get(twin, name) : Reflect.get(Response.prototype, name, this.response);
  }

  call(name: string, args: unknown[]): unknown {
    return (this.get(name) as Method).apply(this.twin ?? this.response, args);
  }

  async readAheadUnlessRead(): Promise<void> {
    for (let job = 0; job < JOBS_TO_START_READING && !this.isReadWhole; job++) await Promise.resolve();
    if (this.isReadWhole) return;
    // With no twin, the body was taken in a way that cannot be watched.
    if (!this.relay()) this.watch.end();
  }
}

/** Stands in for a member of `Response.prototype`. Whatever it does not know may read the body, so needs the twin. */
function standInFor(name: string): PropertyDescriptor & ThisType<WatchedResponse> {
  if (name === 'bodyUsed') {
    return {
      get() {
        const { twin, isReadWhole, body } = this[LAZY_WATCH];
        return twin ? twin.bodyUsed : isReadWhole || body.locked;
      },
    };
  }
  if (typeof Object.getOwnPropertyDescriptor(Response.prototype, name)?.value !== 'function') {
    return {
      get() {
        return this[LAZY_WATCH].get(name);
      },
    };
  }
  const isWholeRead = WHOLE_READS.includes(name);
  return {
    writable: true,
    value(...args: unknown[]) {
      return isWholeRead ? this[LAZY_WATCH].readWhole(name) : this[LAZY_WATCH].call(name, args);
    },
  };
}

let watching: { base: object; memberCount: number; prototype: object } | undefined;

/** The prototype of lazily watched responses. It is made anew if a polyfill has changed `Response`. */
function watchingPrototype(): object {
  const base = Response.prototype;
  const names = Object.getOwnPropertyNames(base);
  if (watching?.base !== base || watching.memberCount !== names.length) {
    const prototype = Object.create(base) as object;
    for (const name of names) {
      if (name === 'constructor' || (METADATA as readonly string[]).includes(name)) continue;
      Object.defineProperty(prototype, name, { ...standInFor(name), enumerable: true, configurable: true });
    }
    watching = { base, memberCount: names.length, prototype };
  }
  return watching.prototype;
}

function canWatchLazily(response: Response, watch: BodyWatch): boolean {
  // Outside Node, native code such as `Cache.put` or `Bun.serve` reads past a response's properties.
  // workerd's `nodejs_compat` lists undici too, but with an empty version.
  if (!hostProcess()?.versions?.undici || watch.canFail) return false;
  // A subclass, or a response that another throttle watches, has members that must not be shadowed.
  if (Object.getPrototypeOf(response) !== Response.prototype) return false;
  // Only the prototype's own readers, such as `text`, are watched. A polyfill may inherit them instead.
  return Object.hasOwn(Response.prototype, 'text');
}

function watchLazily(response: Response, body: ReadableStream, watch: BodyWatch): void {
  const lazyWatch = new LazyWatch(response, body, watch);
  Object.defineProperty(response, LAZY_WATCH, { value: lazyWatch });
  Object.setPrototypeOf(response, watchingPrototype());
  void lazyWatch.readAheadUnlessRead();
}

/** Bun's own node-fetch shows a Node stream, but `text()` reads the web stream under it. Gives that stream. */
function hiddenWebStream(response: Response): ReadableStream | undefined {
  if (!hostProcess()?.versions?.bun || !(response instanceof Response)) return undefined;
  return (Reflect.get(Response.prototype, 'body', response) as ReadableStream | null) ?? undefined;
}

/** Gives `response`, or a twin of it, and tells `watch` what its body does. */
export function watchResponse(response: Response, watch: BodyWatch): Response {
  const body: unknown = response.body;
  if (isNodeBody(body)) {
    const webStream = hiddenWebStream(response);
    if (webStream) return relayBody(response, webStream, watch, response.constructor as typeof Response);
    watchNodeBody(response, body, watch);
  } else if (isUnreadWebStream(body)) {
    if (!canWatchLazily(response, watch)) return relayBody(response, body, watch);
    watchLazily(response, body, watch);
  } else {
    watch.end();
  }
  return response;
}

function isUnreadWebStream(body: unknown): body is ReadableStream {
  const stream = body as AnyBody | null | undefined;
  return stream?.getReader !== undefined && !stream.locked;
}
