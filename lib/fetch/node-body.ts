// Response bodies that are Node streams: those of node-fetch and of mocks, and the Minipass of minipass-fetch.
// Such a stream stays in place, and its own buffer reads ahead. This is the only file that uses the private
// state of Node's streams, or of node-fetch.
import { type BodyWatch, revealFailure, shadow } from './body-watch.js';
import { ignore } from './streams.js';

export interface NodeBody {
  readonly destroyed: boolean;
  destroy(error?: unknown): void;
  read(size: number): unknown;
  resume(): unknown;
  prependListener(event: string, listener: (error: unknown) => void): void;
}

interface Readable extends NodeBody {
  readonly _readableState: { highWaterMark: number; readonly ended: boolean };
  readonly readableLength: number;
  readonly readableHighWaterMark: number;
  readonly readableObjectMode: boolean;
}

interface Minipass extends NodeBody {
  readonly writable: boolean;
  readonly flowing: boolean;
  readonly bufferLength: number;
  write(...args: unknown[]): boolean;
}

/** A stream in object mode, such as `Readable.from` makes, counts chunks and not bytes. */
const MOST_CHUNKS_AHEAD = 1024;

const isReadable = (body: NodeBody): body is Readable => '_readableState' in body;
const isMinipass = (body: NodeBody): body is Minipass => 'bufferLength' in body;

export function isNodeBody(body: unknown): body is NodeBody {
  const stream = body as { pipe?: unknown; prependListener?: unknown } | null | undefined;
  return typeof stream?.pipe === 'function' && typeof stream.prependListener === 'function';
}

/** Lets the stream take in `bytes` that nobody has read. */
export function resizeBuffer(body: NodeBody, bytes: number): void {
  if (!isReadable(body)) return;
  const countsChunks = body.readableObjectMode && bytes < Infinity;
  // Node has no public way to do this to a stream that exists.
  body._readableState.highWaterMark = countsChunks ? Math.min(bytes, MOST_CHUNKS_AHEAD) : bytes;
  body.read(0);
}

/** Lets the stream take in all that is written to it, though nobody reads it. */
export function liftBackPressure(body: NodeBody): void {
  resizeBuffer(body, Infinity);
  if (!isMinipass(body)) return;
  const write = body.write.bind(body);
  shadow(body, 'write', (...args: unknown[]) => {
    write(...args);
    return true;
  });
}

/** Tells `listener` of each call of a method. No event says that a stream has ended until it has been read. */
function afterEachCall(body: NodeBody, name: string, listener: (firstArgument: unknown) => void): void {
  const method = Reflect.get(body, name) as (...args: unknown[]) => unknown;
  shadow(body, name, (...args: unknown[]) => {
    const result = method.apply(body, args);
    listener(args[0]);
    return result;
  });
}

/** Runs the timers of `watch` by what the stream's buffer does. Returns the function to call after each chunk. */
function followBuffer(body: NodeBody, watch: BodyWatch, isFull: () => boolean): () => void {
  let wasFull = false;
  let wasRead = false;
  const timeSilence = (): void => {
    wasFull = isFull();
    if (wasFull) watch.stopSilenceTimer();
    else watch.startSilenceTimer();
  };
  // Unlike `on`, this does not set the stream flowing.
  body.prependListener('data', () => {
    wasRead = true;
    if (wasFull) timeSilence();
  });
  watch.startUnreadTimer(() => {
    const isIgnored = !wasRead && isFull();
    wasRead = false;
    return isIgnored;
  });
  timeSilence();
  return timeSilence;
}

function watchReadable(body: Readable, watch: BodyWatch): void {
  resizeBuffer(body, watch.settings.readAhead);
  if (body._readableState.ended) return watch.end();
  const onChunk = followBuffer(
    body,
    watch,
    () => body.readableLength >= Math.max(body.readableHighWaterMark, 1),
  );
  afterEachCall(body, 'push', (chunk) => (chunk === null ? watch.end() : onChunk()));
}

function watchMinipass(body: Minipass, watch: BodyWatch): void {
  if (!body.writable) return watch.end();
  // A Minipass holds its writer back as soon as it has anything unread.
  const onChunk = followBuffer(body, watch, () => !body.flowing && body.bufferLength > 0);
  afterEachCall(body, 'write', onChunk);
  afterEachCall(body, 'end', () => watch.end());
}

export function watchNodeBody(response: Response, body: NodeBody, watch: BodyWatch): void {
  if (body.destroyed) return watch.end();
  if (isReadable(body)) watchReadable(body, watch);
  else if (isMinipass(body)) watchMinipass(body, watch);
  // The end of any other stream cannot be seen, and it must not hold its slot for ever.
  else return watch.end();

  body.prependListener('close', () => watch.end());
  body.prependListener('error', () => watch.end());
  if (!watch.canFail) return;
  revealFailureInClones(response, watch);
  watch.onFailure = () => body.destroy(watch.failure);
  watch.followLease();
}

function revealFailureInClones(response: Response, watch: BodyWatch): Response {
  revealFailure(response, watch);
  const clone = (response as Partial<Response>).clone?.bind(response);
  if (clone) shadow(response, 'clone', () => revealFailureInClones(cloneLinked(response, clone), watch));
  return response;
}

/** The two streams into which cloning has piped a body, if it has. */
export function forksOf(response: Response, clone: Response): { kept: NodeBody; copy: NodeBody } | undefined {
  const kept: unknown = response.body;
  const copy: unknown = clone.body;
  // A mock's clone may share the stream. Bun's node-fetch is a real `Response`, which clones its web stream.
  const isNative = typeof Response === 'function' && response instanceof Response;
  return isNodeBody(kept) && isNodeBody(copy) && kept !== copy && !isNative ? { kept, copy } : undefined;
}

/** Calls `clone`. Where that pipes the body into two forks, passes on what a pipe does not: errors, and closing. */
export function cloneLinked(response: Response, clone: () => Response): Response {
  const source: unknown = response.body;
  const cloned = clone();
  const forks = forksOf(response, cloned);
  if (!forks || !isNodeBody(source) || source === forks.kept) return cloned;
  forks.kept.prependListener('close', () => source.destroy());
  for (const fork of [forks.kept, forks.copy]) {
    fork.prependListener('error', ignore);
    source.prependListener('error', (error) => fork.destroy(error));
  }
  allowSecondClone(response, source, forks.kept);
  return cloned;
}

/** node-fetch 3 would make its next clone from the used-up source, and lose the body. This points it at the fork. */
function allowSecondClone(response: Response, source: NodeBody, kept: NodeBody): void {
  for (const key of Object.getOwnPropertySymbols(response)) {
    const internals = Reflect.get(response, key) as { body?: unknown; stream?: unknown } | undefined;
    if (internals?.body === source && internals.stream === kept) internals.body = kept;
  }
}
