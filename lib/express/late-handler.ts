// A handler that has timed out keeps running, and does not know that an error handler has answered its client.
// These functions keep it from crashing, and from harming the next request on its connection.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { servesAnotherRequest } from './node-internals.js';

type Method = (...args: unknown[]) => unknown;

const HEADER_METHODS = [
  'setHeader',
  'setHeaders',
  'appendHeader',
  'removeHeader',
  'writeHead',
  'writeContinue',
  'writeEarlyHints',
  'writeInformation',
  'writeProcessing',
];

/** Express's methods, which `download` calls too. They fail once headers are sent, and never reach `end`. */
const FILE_METHODS = ['sendFile', 'sendfile'];

/** Calls the callback of an ignored `write` or `end`, because the handler may be waiting for it. */
export function callBack(args: unknown[]): void {
  const callback = args.at(-1);
  if (typeof callback === 'function') void Promise.resolve().then(() => (callback as () => void)());
}

/**
 * Makes late headers and writes do nothing. Node would throw at a late header, often in a callback where nothing
 * catches it. Calls that the timeout's own answer may still need, if middleware has deferred its end, go through.
 * @param onLateAnswer Called for a whole answer that never reaches `res.end`.
 */
export function ignoreLateWrites(res: ServerResponse, onLateAnswer: () => void): void {
  const ignore = (name: string, isLate: () => boolean, instead: () => unknown): void => {
    const original = Reflect.get(res, name) as Method | undefined;
    if (!original) return;
    Reflect.set(res, name, (...args: unknown[]) => {
      if (!isLate()) return original.apply(res, args);
      callBack(args);
      return instead();
    });
  };
  const areHeadersSent = (): boolean => res.headersSent;
  // HTTP/2's own `end` sends its chunk through `write`.
  const isWriteLate = (): boolean => res.writableEnded || !('stream' in res);
  for (const name of HEADER_METHODS) ignore(name, areHeadersSent, () => res);
  for (const name of FILE_METHODS) ignore(name, areHeadersSent, onLateAnswer);
  ignore('write', isWriteLate, () => true);
  // `render` and `format` give their errors to `req.next`, which Express clears on the way to its own error handler.
  const req = res.req as { next?: unknown } | undefined;
  if (req && 'next' in req) req.next ??= onLateAnswer;
}

/**
 * Keeps the present `req.params`. Express rewrites it for every layer that an error passes, and clears it at the
 * end of the chain, so the handler would save its result under `undefined`.
 * @param isAnswered Whether the error has been answered. After that, a router may reach a route with new params.
 */
export function keepParams(req: IncomingMessage, isAnswered: () => boolean): void {
  let { params } = req as { params?: object };
  if (!params) return;
  Reflect.defineProperty(req, 'params', {
    get: () => params,
    set(next: object | undefined) {
      if (isAnswered() && Object.keys(next ?? {}).length > 0) params = next;
    },
  });
}

/**
 * Express calls `req.socket.destroy()` for an error that comes after the headers. By then a kept-alive socket may
 * carry the next request, which behind a proxy is another user's. In that case this makes the call do nothing.
 */
export function interceptSocketDestroy(req: IncomingMessage, res: ServerResponse, onCall?: () => void): void {
  const { socket } = req;
  if (req.httpVersionMajor !== 1 || typeof socket?.destroy !== 'function') return;
  const destroy = (error?: Error): unknown => {
    if (!res.writableEnded || !servesAnotherRequest(socket, res)) socket.destroy(error);
    onCall?.();
    return req.socket;
  };
  // The socket itself must stay as it is, because its other requests share it.
  const proxy = new Proxy(socket, {
    get(_target, name) {
      if (name === 'destroy') return destroy;
      const value: unknown = Reflect.get(socket, name);
      return typeof value === 'function' && name !== 'constructor' ? (value as Method).bind(socket) : value;
    },
  });
  Reflect.defineProperty(req, 'socket', { value: proxy, writable: true, configurable: true });
}
