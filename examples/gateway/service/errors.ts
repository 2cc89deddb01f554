// The one place that turns an error into an answer.
import type { ErrorRequestHandler } from 'express';
import { OverloadError, TimeoutError } from 'unpark';
import { requestSignal } from 'unpark/express';
import { BackendError, LeaseLostError } from 'unpark/redis';

/** An error whose code and message are meant for the client. */
export class HttpError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export const handleError: ErrorRequestHandler = (error, req, res, _next) => {
  // The work stopped because the client left. Nothing went wrong, and nobody is there to answer.
  const disconnect = requestSignal(req, res);
  if (disconnect.aborted && error === disconnect.reason) return;

  const { status, code, message } = toHttpError(error);
  if (status === 500) console.error(error);
  if (res.writableEnded) return;
  if (!res.headersSent) {
    res.status(status).type('json');
    if (status === 503) res.set('Retry-After', '1');
  }
  // In a reply that has begun, this is the last line.
  res.end(`${JSON.stringify({ error: code, message })}\n`);
};

function toHttpError(error: unknown): HttpError {
  if (error instanceof HttpError) return error;
  if (error instanceof TimeoutError && error.phase === 'hold') {
    return new HttpError(504, 'too_slow', 'The reply took too long');
  }
  if (error instanceof TimeoutError || error instanceof OverloadError) {
    return new HttpError(503, 'busy', 'Too many requests are waiting');
  }
  if (error instanceof BackendError || error instanceof LeaseLostError) {
    return new HttpError(503, 'unavailable', 'The service cannot reach its database');
  }
  // express.json() marks the errors that are the client's fault.
  if (error instanceof Error && 'expose' in error && error.expose && 'status' in error) {
    return new HttpError(Number(error.status), 'bad_request', error.message);
  }
  return new HttpError(500, 'internal', 'Something went wrong');
}
