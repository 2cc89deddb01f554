// A response does not say when its body has ended, so the caller gets a twin whose body passes through here.
import { badArgument } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Controller = ReadableStreamDefaultController<Uint8Array> & {
  readonly byobRequest?: { respond(bytesWritten: number): void } | null;
};

/**
 * Feeds the twin's stream. It refers to that stream only while a read or the alarm is pending, because
 * the connection refers to this, and an abandoned twin must be collectable.
 */
class Relay {
  /** Why the body failed, if it has. */
  failure: unknown;
  #alarm: Alarm | undefined;
  #onEnd: (() => void) | undefined;
  readonly #reader: Reader;
  readonly #unreadTimeout: number;

  constructor(reader: Reader, unreadTimeout: number, onEnd: () => void) {
    this.#reader = reader;
    this.#unreadTimeout = unreadTimeout;
    this.#onEnd = onEnd;
    // An abort or a broken connection, which no read would notice while the read-ahead is full.
    reader.closed.catch(() => this.#end());
  }

  start(controller: Controller): void {
    this.#watch(controller);
  }

  async pull(controller: Controller): Promise<void> {
    this.#alarm?.clear();
    try {
      for (;;) {
        const { done, value } = await this.#reader.read();
        if (done) break;
        if (!ArrayBuffer.isView(value)) throw badArgument('a body chunk', 'bytes', value);
        if (!value.length) continue;
        // A copy, because a byte stream takes over the buffer, which the chunk may share with others.
        controller.enqueue(new Uint8Array(value));
        return this.#watch(controller);
      }
    } catch (error) {
      this.cancel((this.failure = error)).catch(() => {});
      throw error;
    }
    this.#end();
    controller.close();
    controller.byobRequest?.respond(0);
  }

  cancel(reason?: unknown): Promise<void> {
    this.#end();
    return this.#reader.cancel(reason);
  }

  #watch(controller: Controller): void {
    const room = controller.desiredSize!;
    if (room > 0 || !this.#onEnd) return;
    // A small read can leave the read-ahead full, and then shows only in the room.
    const ring = (): void => (controller.desiredSize === room ? this.#end() : this.#watch(controller));
    this.#alarm?.clear();
    this.#alarm = new Alarm(ring).set(now() + this.#unreadTimeout);
  }

  #end(): void {
    const onEnd = this.#onEnd;
    this.#alarm?.clear();
    this.#alarm = this.#onEnd = undefined;
    onEnd?.();
  }
}

/** Closes the connection of a body that was dropped unread, as fetch does for its own responses. */
let abandoned: FinalizationRegistry<Relay> | undefined;

function closeAbandoned(relay: Relay): void {
  relay.cancel().catch(() => {});
}

/** Gives `twin`, and its clones, what the `Response` constructor cannot set. */
function disguise(twin: Response, original: Response, relay: Relay): Response {
  const define = (key: string, value: unknown): unknown =>
    Object.defineProperty(twin, key, { value, configurable: true, writable: true });
  for (const key of ['url', 'redirected', 'type', 'headers', 'status', 'statusText', 'ok'] as const) {
    define(key, original[key]);
  }
  define('clone', () => disguise(Response.prototype.clone.call(twin), original, relay));
  // Chromium turns any failure of a script's stream into a TypeError, which would hide an abort.
  for (const key of ['arrayBuffer', 'blob', 'bytes', 'formData', 'json', 'text']) {
    const read = (twin as unknown as Partial<Record<string, () => Promise<unknown>>>)[key];
    if (read) define(key, () => read.call(twin).catch((error) => Promise.reject(relay.failure ?? error)));
  }
  return twin;
}

/** A response like `response`. Calls `onEnd` once, when its body has arrived, failed, or been given up. */
export function watchBody(
  response: Response,
  readAhead: number,
  unreadTimeout: number,
  onEnd: () => void,
): Response {
  const relay = new Relay(response.body!.getReader() as Reader, unreadTimeout, onEnd);
  // A byte stream allows BYOB readers, as fetch's own bodies do in the runtimes that have them.
  const body =
    typeof ReadableByteStreamController === 'function'
      ? new ReadableStream(Object.assign(relay, { type: 'bytes' }) as never, { highWaterMark: readAhead })
      : new ReadableStream(relay, new ByteLengthQueuingStrategy({ highWaterMark: readAhead }));
  (abandoned ??= new FinalizationRegistry(closeAbandoned)).register(body, relay);
  let twin: Response;
  try {
    twin = new Response(body, response);
  } catch {
    // Servers send statuses that the constructor refuses, such as 999.
    twin = new Response(body, { headers: response.headers });
  }
  return disguise(twin, response, relay);
}
