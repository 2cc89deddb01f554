// How a request leaves one wrapper through Express's `next`. Only the first error may leave: Express has moved
// past the error handlers by the second, and would answer that one by closing the socket.
import { interceptSocketDestroy } from './late-handler.js';
import type { RequestWatch } from './request-watch.js';
import type { Next } from './types.js';

/** Whether an argument of `next` is an error. */
export function isError(argument: unknown): boolean {
  return !!argument && argument !== 'route' && argument !== 'router';
}

export class Exit {
  private hasSentError = false;
  private readonly errorsBefore: number;
  /** Whether connect-timeout ran before this wrapper. If not, one that fires is inside the wrapped router. */
  readonly followsConnectTimeout: boolean;

  constructor(
    private readonly watch: RequestWatch,
    readonly next: Next,
  ) {
    this.errorsBefore = watch.errorCount;
    this.followsConnectTimeout = watch.hasConnectTimeout;
  }

  /** Whether this wrapper or a later one has sent an error. */
  get hasRequestFailed(): boolean {
    return this.watch.errorCount > this.errorsBefore;
  }

  /** A timeout's error counts as the first, unless it is the one that is now on its way out through this wrapper. */
  maySendError(isTimeoutLeaving: boolean): boolean {
    return !this.hasSentError && (!this.watch.timeout?.hasSentError || isTimeoutLeaving);
  }

  /** @param onUnanswerable Called if Express closes the socket for this error, because the headers have been sent. */
  sendError(error: unknown, onUnanswerable?: () => void): void {
    const { watch } = this;
    this.hasSentError = true;
    watch.errorCount++;
    if (watch.res.headersSent) interceptSocketDestroy(watch.req, watch.res, onUnanswerable);
    this.next(error);
  }
}
