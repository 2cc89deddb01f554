// Everything in this folder that depends on a private part of Node or of a middleware. Each function says what happens
// if that part is gone, and spec/express/node-internals.spec.ts removes it. No fallback releases a lock early.
import type { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';

type Method = (...args: unknown[]) => unknown;

/**
 * Calls `onWrite` for each write that has passed all middleware, and makes it report no back-pressure. Middleware
 * calls the `write` and `end` that it saved earlier, so only the step below those shows its calls. On HTTP/1
 * that step is the private `res._send`.
 *
 * Without it, as on Bun, `onWrite` is never called. The caller then polls.
 */
export function tapWrites(res: ServerResponse, onWrite: () => void): void {
  const tap = (target: object, name: string): void => {
    const original = Reflect.get(target, name) as Method | undefined;
    if (typeof original !== 'function') return;
    Reflect.set(target, name, (...args: unknown[]) => {
      const result = original.apply(target, args);
      onWrite();
      return result === false ? true : result;
    });
  };
  const { stream: http2Stream } = res as { stream?: object };
  if ('_send' in res || !http2Stream) return tap(res, '_send');
  tap(http2Stream, 'write');
  tap(http2Stream, 'end');
}

/**
 * Calls `onPipe` when a stream that is going to end `res` is piped to it. Node has no public way to tell
 * such a pipe from one with `{ end: false }`.
 *
 * If the private names below change, `onPipe` is not called. A cancelled download then holds for `disconnectGrace`.
 */
export function watchPipes(res: ServerResponse, onPipe: () => void): void {
  res.on('pipe', (source: EventEmitter) => {
    if (isEndingPipe(source)) onPipe();
  });
  res.on('newListener', (event: string | symbol) => {
    if (event === 'error' && isCalledByEndingPipeline(res)) onPipe();
  });
}

/** Just before its 'pipe' event, `pipe` gives its source a listener named `onend`, or `unpipe` under `end: false`. */
function isEndingPipe(source: EventEmitter & { readableEnded?: boolean }): boolean {
  // A source that has ended gets no listener, and needs none: `pipe` ends the response in the next tick.
  return !source.readableEnded && source.listeners?.('end').at(-1)?.name === 'onend';
}

/**
 * `pipeline` always pipes with `end: false`, and emits no 'pipe' at all for a web stream or a generator. But if it
 * is going to end the response, its function `destroyer` listens for the response's errors.
 */
function isCalledByEndingPipeline(res: ServerResponse): boolean {
  const caller: { stack?: unknown } = {};
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it only marks where the stack is cut
  Error.captureStackTrace?.(caller, res.on);
  return /\bdestroyer \(.*internal.streams.pipeline/.test(String(caller.stack));
}

/**
 * Whether `socket` is being used to answer another request than that of `res`.
 *
 * Without the private `_httpMessage` this is false. Express then closes the socket after a late error, as it
 * does without this package.
 */
export function servesAnotherRequest(socket: object, res: ServerResponse): boolean {
  const { _httpMessage: current } = socket as { _httpMessage?: unknown };
  return !!current && current !== res;
}

/**
 * Whether connect-timeout's own listener, which passes an error to `next`, is among those of the request's
 * 'timeout' event. It has no name, so only its source shows it.
 *
 * If that changes, this is false. A handler's late error then goes to `next`, and not to `console.error`.
 */
export function sendsErrorOnTimeout(req: EventEmitter): boolean {
  return req.listeners('timeout').some((listener) => String(listener).includes('ETIMEDOUT'));
}
