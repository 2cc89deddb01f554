import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type AbortSubscriber, subscribe, unsubscribe } from '../core/abort.js';
import { badArgument } from '../core/check.js';

// The socket is watched because nothing else tells: a request emits 'close' once its body has been read,
// and a pipelined response that waits for its turn emits nothing when the connection goes.
const closeSignals = new WeakMap<Socket, AbortSignal>();

/** One listener for a connection, however many requests it carries. */
function closeSignalOf(socket: Socket): AbortSignal {
  let signal = closeSignals.get(socket);
  if (signal === undefined) {
    const controller = new AbortController();
    closeSignals.set(socket, (signal = controller.signal));
    // The default reason would cost every connection a stack trace.
    socket.once('close', () => controller.abort(null));
  }
  return signal;
}

class Departure implements AbortSubscriber {
  readonly controller = new AbortController();

  constructor(
    readonly socket: Socket | undefined,
    private readonly res: ServerResponse,
  ) {
    // Serverless adapters and mocks have no connection to lose.
    if (typeof socket?.once !== 'function' || socket.destroyed || res.writableEnded) return;
    const closed = closeSignalOf(socket);
    subscribe(closed, this);
    res.once('finish', () => unsubscribe(closed, this));
  }

  abort(): void {
    if (this.res.writableEnded || this.controller.signal.aborted) return;
    this.controller.abort(new DOMException('The client disconnected', 'AbortError'));
  }
}

const departures = new WeakMap<ServerResponse, Departure>();

/**
 * A signal that aborts, with an `AbortError`, when the client disconnects before the response has ended.
 * It works in any handler, and every call for one request returns the same signal.
 *
 * @example
 * const upstream = await fetch(url, { signal: requestSignal(req, res) });
 */
export function requestSignal(req: IncomingMessage, res: ServerResponse): AbortSignal {
  if (typeof req !== 'object' || !req) throw badArgument('req', 'a request', req);
  if (typeof res?.end !== 'function') throw badArgument('res', 'a response', res);
  let departure = departures.get(res);
  if (departure === undefined) departures.set(res, (departure = new Departure(req.socket, res)));
  // A destroyed socket emits 'close' only later in the turn.
  if (departure.socket?.destroyed) departure.abort();
  return departure.controller.signal;
}
