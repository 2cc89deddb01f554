// The errors with which the core fails a wait, and what metrics are told about a failure.
import { CancellationError, OverloadError, TimeoutError } from './errors.js';
import type { Identity } from './identity.js';
import { type RejectReason, tracer } from './trace.js';

/**
 * Errors that were made for one wait, and have not been reported yet. An error's class is not enough to go by,
 * because users also pass a `TimeoutError` as the reason of a signal or of `cancelWaiters`.
 */
const unreported = /* @__PURE__ */ new WeakSet<object>();

function forOneWait<E extends Error>(error: E): E {
  if (tracer) unreported.add(error);
  return error;
}

export function waitTimeout(identity: Identity, timeout: number): TimeoutError {
  return forOneWait(new TimeoutError(`Timed out after ${timeout} ms waiting for ${identity.label}`));
}

export function tooManyWaiters({ label, maxWaiters }: Identity): OverloadError {
  return forOneWait(new OverloadError(`Too many waiting for ${label} (maxWaiters ${maxWaiters})`));
}

export function waitCancelled(identity: Identity): CancellationError {
  return new CancellationError(`Cancelled while waiting for ${identity.label}`);
}

/** Call it on a reason that came from outside the wait, so that the failure counts as an abort. */
export function countAsAbort(reason: unknown): void {
  unreported.delete(reason as object);
}

/**
 * The reason with which a limiter takes its call back from one of our sources, to ask again later. No user's call
 * has failed, so metrics are not told. `Symbol.for` lets a source from another copy of the package recognise it.
 */
export const RECALLED: unique symbol = /* @__PURE__ */ Symbol.for('unpark.recalled');

/** How a failure counts in metrics. An error counts as a timeout or an overload once at most. */
export function rejectReasonOf(error: unknown): RejectReason {
  if (!unreported.delete(error as object)) return 'abort';
  return error instanceof TimeoutError ? 'timeout' : 'overload';
}

/** Tells metrics of a call that failed without having joined a queue. */
export function reportRefusal(identity: Identity, error: unknown): void {
  tracer?.stopwatch(identity)?.rejected(rejectReasonOf(error));
}

/**
 * A promise that rejects with `error`, whose stack then names the async functions that await it. V8 records those
 * for a stack that is captured in a `then` callback, so a wait pays nothing for this until its time is up.
 * Resolve the wait's own promise with the result at once.
 */
export function rejectNamingAwaiters(error: Error): Promise<never> {
  // The empty step gives the wait's promise the one job that it needs to adopt this one.
  return Promise.resolve()
    .then(() => {})
    .then(() => {
      Error.captureStackTrace?.(error);
      throw error;
    });
}
