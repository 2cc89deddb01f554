// A response does not say when its body has ended. So its body is relayed through a stream of ours, and the
// caller gets a twin: a new response around that stream, which otherwise reads as the original does.
import { badArgument } from '../core/check.js';
import { type BodyWatch, revealFailure, shadow } from './body-watch.js';
import { discard, whenCollected } from './streams.js';

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Controller = ReadableStreamDefaultController<Uint8Array> & {
  readonly byobRequest?: { respond(bytesWritten: number): void } | null;
};

/** What a response says of itself, apart from its body. */
export const METADATA = ['url', 'redirected', 'type', 'headers', 'status', 'statusText', 'ok'] as const;

/**
 * The source of the twin's stream. It refers to that stream only while a read or a timer is pending, because
 * the connection refers to the relay, and an abandoned twin must be garbage-collected.
 */
class Relay {
  readonly #reader: Reader;
  readonly #watch: BodyWatch;

  constructor(reader: Reader, watch: BodyWatch) {
    this.#reader = reader;
    this.#watch = watch;
    // An abort or a broken connection, which no read would notice while the read-ahead is full.
    reader.closed.catch(() => watch.end());
    // This ends a pending read, after which `pull` throws the failure.
    watch.onFailure = () => discard(reader, watch.failure);
  }

  start(controller: Controller): void {
    this.#checkRoom(controller);
  }

  async pull(controller: Controller): Promise<void> {
    this.#watch.stopUnreadTimer();
    try {
      const chunk = await this.#readChunk();
      if (chunk) {
        // A copy, because a byte stream takes over the buffer, which the chunk may share with others.
        controller.enqueue(new Uint8Array(chunk));
        this.#checkRoom(controller);
        return;
      }
    } catch (error) {
      this.#watch.failure ??= error;
      discard(this, error);
      throw this.#watch.failure;
    }
    this.#watch.end();
    controller.close();
    controller.byobRequest?.respond(0);
  }

  cancel(reason?: unknown): Promise<void> {
    this.#watch.end();
    return this.#reader.cancel(reason);
  }

  /** The next chunk that is not empty, or undefined at the end. */
  async #readChunk(): Promise<Uint8Array | undefined> {
    for (;;) {
      this.#watch.startSilenceTimer();
      const { done, value } = await this.#reader.read();
      if (this.#watch.failure !== undefined) throw this.#watch.failure;
      if (done) return undefined;
      if (!ArrayBuffer.isView(value)) throw badArgument('a body chunk', 'bytes', value);
      if (value.length > 0) return value;
    }
  }

  #checkRoom(controller: Controller): void {
    let room = controller.desiredSize ?? 0;
    if (room > 0) return;
    this.#watch.stopSilenceTimer();
    this.#watch.startUnreadTimer(() => {
      // A small read can leave the read-ahead full, and then shows only in the room.
      const before = room;
      room = controller.desiredSize ?? 0;
      return room === before;
    });
  }
}

function streamOf(relay: Relay, readAhead: number): ReadableStream {
  // A byte stream allows BYOB readers, as fetch's own bodies do in the runtimes that have them.
  if (typeof ReadableByteStreamController === 'function') {
    return new ReadableStream(Object.assign(relay, { type: 'bytes' }) as never, { highWaterMark: readAhead });
  }
  return new ReadableStream(relay, { highWaterMark: readAhead, size: (chunk: Uint8Array) => chunk.length });
}

/** Gives `twin`, and its clones, what the `Response` constructor cannot set. */
function imitate(twin: Response, original: Response, watch: BodyWatch): Response {
  for (const key of METADATA) shadow(twin, key, original[key]);
  const clone = twin.clone.bind(twin);
  shadow(twin, 'clone', () => imitate(clone(), original, watch));
  revealFailure(twin, watch);
  return twin;
}

/** The twin of `response`, whose body is `source`. */
export function relayBody(
  response: Response,
  source: ReadableStream,
  watch: BodyWatch,
  Twin: typeof Response = Response,
): Response {
  const relay = new Relay(source.getReader() as Reader, watch);
  const body = streamOf(relay, watch.settings.readAhead);
  watch.followLease();
  closeWhenCollected(body, relay);
  let twin: Response;
  try {
    twin = new Twin(body, response);
  } catch {
    // Servers send statuses that the constructor refuses, such as 999.
    twin = new Twin(body, { headers: response.headers });
  }
  return imitate(twin, response, watch);
}

/** Closes the connection of a body that was dropped unread, as fetch does for its own responses. */
function closeWhenCollected(body: ReadableStream, relay: Relay): void {
  whenCollected(body, () => discard(relay));
}
