// Chooses the cheapest way to see a body end, for the kind of response at hand.
import { backgroundTimer, now } from '../core/clock.js';
import { hostProcess } from '../core/platform.js';
import { type BodySlot, relayBody, WHOLE_READS, type WholeReads } from './body-relay.js';
import { type AnyBody, type NodeBody, resizeBuffer } from './streams.js';

/** How many promise jobs a caller has to start reading, before the body is read ahead for it. */
const JOBS_TO_START_READING = 16;

const WATCH = /* @__PURE__ */ Symbol();

interface LazyWatch {
  readonly body: ReadableStream;
  readonly release: () => void;
  /** The twin, made now unless the body has been taken. */
  readonly relayed: () => Response | undefined;
  twin: Response | undefined;
  isTaken: boolean;
}

type WatchedResponse = Response & { [WATCH]: LazyWatch };

let watching: object | undefined;

/** The prototype of a watched response. Members of its own would cost a twentieth of a small request. */
function watchingPrototype(base: Response & WholeReads): object {
  if (watching && Object.getPrototypeOf(watching) === base) return watching;
  const members: ThisType<WatchedResponse> & Record<string, unknown> = {
    __proto__: base,
    get body() {
      return this[WATCH].relayed()?.body ?? this[WATCH].body;
    },
    get bodyUsed() {
      const { twin, isTaken, body } = this[WATCH];
      return twin?.bodyUsed ?? (isTaken || body.locked);
    },
    clone() {
      return this[WATCH].relayed()?.clone() ?? base.clone.call(this);
    },
  };
  for (const name of WHOLE_READS.filter((name) => base[name])) {
    members[name] = function (this: WatchedResponse) {
      const watch = this[WATCH];
      if (watch.twin) return (watch.twin as unknown as WholeReads)[name]!();
      const read = base[name]!.call(this);
      // A second read fails at once, and must not end the first one's hold.
      if (watch.isTaken) return read;
      watch.isTaken = true;
      return read.finally(watch.release);
    };
  }
  return (watching = members);
}

/**
 * Most bodies are read whole at once, and then the end of that read is the end of the body. So the relay,
 * which costs a quarter of a small request, is made only for a body that is streamed, cloned or left alone.
 */
async function relayOnDemand(
  response: Response,
  body: ReadableStream,
  relay: () => Response,
  slot: BodySlot,
): Promise<void> {
  const watch: LazyWatch = {
    body,
    release: () => slot.release(),
    relayed: () => (watch.twin ??= watch.isTaken || body.locked ? undefined : relay()),
    twin: undefined,
    isTaken: false,
  };
  Object.defineProperty(response, WATCH, { value: watch });
  Object.setPrototypeOf(response, watchingPrototype(Response.prototype as Response & WholeReads));
  for (let jobs = JOBS_TO_START_READING; jobs-- && !watch.isTaken;) await Promise.resolve();
  if (!watch.isTaken && !watch.relayed()) slot.release();
}

/** The stream of node-fetch stays in place: its own buffer reads ahead, and its writing side sees the end. */
function watchNodeBody(body: NodeBody, readAhead: number, unreadTimeout: number, slot: BodySlot): void {
  let clearTimer: (() => void) | undefined;
  let wasRead = false;
  const end = (): void => {
    clearTimer?.();
    slot.release();
  };
  const watch = (): void => {
    wasRead = false;
    clearTimer = backgroundTimer(unreadTimeout, () =>
      !wasRead && body.readableLength >= body.readableHighWaterMark ? end() : watch(),
    );
    slot.expectRelease(now() + unreadTimeout);
  };
  resizeBuffer(body, readAhead);
  // Unlike `on`, this does not set the stream flowing.
  body.prependListener('data', () => (wasRead = true));
  for (const event of ['finish', 'close', 'error']) body.prependListener(event, end);
  if (unreadTimeout < Infinity) watch();
}

/** `response`, or one like it. `slot` is released when its body has arrived, failed or been given up. */
export function watchBody(
  response: Response,
  readAhead: number,
  unreadTimeout: number,
  slot: BodySlot,
): Response {
  const body = response.body as AnyBody | null;
  if (body?.getReader && !body.locked) {
    const relay = (): Response => relayBody(response, body as ReadableStream, readAhead, unreadTimeout, slot);
    // Outside Node, native code such as `Cache.put` or `Bun.serve` reads past a response's properties. A
    // subclass, or a response that another throttle watches, has members that must not be shadowed.
    if (!hostProcess()?.versions?.undici || Object.getPrototypeOf(response) !== Response.prototype)
      return relay();
    void relayOnDemand(response, body as ReadableStream, relay, slot);
  } else if (body?.pipe && !body.destroyed && !body.writableFinished) {
    watchNodeBody(body as NodeBody, readAhead, unreadTimeout, slot);
  } else {
    slot.release();
  }
  return response;
}
