// A response does not say when its body has ended, but a twin whose body passes through here does.
import { backgroundTimer, now } from '../core/clock.js';
import { badArgument } from '../core/check.js';
import { discard, whenCollected } from './streams.js';

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Controller = ReadableStreamDefaultController<Uint8Array> & {
  readonly byobRequest?: { respond(bytesWritten: number): void } | null;
};

/** What a body holds until it has arrived, failed, or been given up. */
export interface BodySlot {
  release(): void;
  /** Says that a timer which does not keep the process alive may release it at `deadline`. */
  expectRelease(deadline: number): void;
}

/**
 * Feeds the twin's stream. It refers to that stream only while a read or the timer is pending, because
 * the connection refers to this, and an abandoned twin must be collectable.
 */
class Relay {
  /** Why the body failed, if it has. */
  failure: unknown;
  #clearTimer: (() => void) | undefined;
  #slot: BodySlot | undefined;
  readonly #reader: Reader;
  readonly #unreadTimeout: number;

  constructor(reader: Reader, unreadTimeout: number, slot: BodySlot) {
    this.#reader = reader;
    this.#unreadTimeout = unreadTimeout;
    this.#slot = slot;
    // An abort or a broken connection, which no read would notice while the read-ahead is full.
    reader.closed.catch(() => this.#end());
  }

  start(controller: Controller): void {
    this.#watch(controller);
  }

  async pull(controller: Controller): Promise<void> {
    this.#clearTimer?.();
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
      discard(this, (this.failure = error));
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

  #watch(controller: Controller, deadline: number = now() + this.#unreadTimeout): void {
    const room = controller.desiredSize!;
    if (room > 0 || !this.#slot || deadline === Infinity) return;
    this.#clearTimer?.();
    this.#clearTimer = backgroundTimer(Math.max(deadline - now(), 0), () => {
      // A small read can leave the read-ahead full, and then shows only in the room.
      if (controller.desiredSize !== room) this.#watch(controller);
      else if (now() < deadline) this.#watch(controller, deadline);
      else this.#end();
    });
    this.#slot.expectRelease(deadline);
  }

  #end(): void {
    const slot = this.#slot;
    this.#clearTimer?.();
    this.#clearTimer = this.#slot = undefined;
    slot?.release();
  }
}

/** The methods that read a body whole. Not every runtime has all of them. */
export const WHOLE_READS = ['arrayBuffer', 'blob', 'bytes', 'formData', 'json', 'text'];
export type WholeReads = Partial<Record<string, () => Promise<unknown>>>;

/** Shadows a member of `response`, without showing among its keys. */
function define(response: Response, key: string, value: unknown): void {
  Object.defineProperty(response, key, { value, configurable: true, writable: true });
}

/** Gives `twin`, and its clones, what the `Response` constructor cannot set. */
function disguise(twin: Response, original: Response, relay: Relay): Response {
  for (const key of ['url', 'redirected', 'type', 'headers', 'status', 'statusText', 'ok'] as const) {
    define(twin, key, original[key]);
  }
  define(twin, 'clone', () => disguise(Response.prototype.clone.call(twin), original, relay));
  // Chromium turns any failure of a script's stream into a TypeError, which would hide an abort.
  for (const key of WHOLE_READS) {
    const read = (twin as unknown as WholeReads)[key];
    if (read)
      define(twin, key, () => read.call(twin).catch((error) => Promise.reject(relay.failure ?? error)));
  }
  return twin;
}

/** A response like `response`, around its `source` stream. The body releases `slot`. */
export function relayBody(
  response: Response,
  source: ReadableStream,
  readAhead: number,
  unreadTimeout: number,
  slot: BodySlot,
): Response {
  const relay = new Relay(source.getReader() as Reader, unreadTimeout, slot);
  // A byte stream allows BYOB readers, as fetch's own bodies do in the runtimes that have them.
  const body =
    typeof ReadableByteStreamController === 'function'
      ? new ReadableStream(Object.assign(relay, { type: 'bytes' }) as never, { highWaterMark: readAhead })
      : new ReadableStream(relay, { highWaterMark: readAhead, size: ({ length }: Uint8Array) => length });
  // Closes the connection of a body that was dropped unread, as fetch does for its own responses.
  whenCollected(body, () => discard(relay));
  let twin: Response;
  try {
    twin = new Response(body, response);
  } catch {
    // Servers send statuses that the constructor refuses, such as 999.
    twin = new Response(body, { headers: response.headers });
  }
  return disguise(twin, response, relay);
}
