// A request that has timed out, by `holdTimeout` or connect-timeout. Two parties now write to its response: the
// error handler, and the handler, which is still running. Only the handler's answer may release a lock, so this
// file tells them apart. The error is raised in an async context of its own, which the error handler inherits.
import type { AsyncLocalStorage } from 'node:async_hooks';
import type { IncomingMessage } from 'node:http';
import { createAsyncStorage } from '../core/async-context.js';

/** On Node 20 an enabled storage slows every promise, so it is enabled only while a timed-out request holds a lock. */
let errorContext: AsyncLocalStorage<symbol | undefined> | undefined;
const timeoutsInUse = new Set<symbol>();

export class RequestTimeout {
  /** The visit whose `holdTimeout` passed, or undefined for connect-timeout. */
  source: object | undefined = undefined;
  /** False under connect-timeout's `respond: false`, where only the user's own listener hears of the timeout. */
  hasSentError = false;
  /** Whether anybody has ended the response since the timeout. */
  isAnswered = false;
  /** Marks the error handler's context. It is not `this`, which a kept-alive socket would then keep in memory. */
  private readonly mark = Symbol('timeout');
  private errorHandlerAnswered = false;
  /** Answers from outside that context. Callback pools lose the context, so the first may be the error handler's. */
  private otherAnswers = 0;
  private isAnswerInProgress = false;

  /** Whether the calling code was started by this timeout's error. */
  get isErrorHandlerCalling(): boolean {
    return errorContext?.getStore() === this.mark;
  }

  /** Whether two parties have answered, and one of them was not the error handler. */
  get handlerAnswered(): boolean {
    return this.otherAnswers >= (this.errorHandlerAnswered ? 1 : 2);
  }

  /** Calls `sendError`, and marks all that it starts as the error handler's. Call `dispose` when no lock is held. */
  raise<T>(sendError: () => T): T {
    errorContext ??= createAsyncStorage();
    timeoutsInUse.add(this.mark);
    return errorContext ? errorContext.run(this.mark, sendError) : sendError();
  }

  /** Calls `fn` without that mark, because it runs the handler's abort listeners. */
  asHandler(fn: () => void): void {
    if (errorContext && this.isErrorHandlerCalling) errorContext.run(undefined, fn);
    else fn();
  }

  /** Counts a call of `res.end`. Calls in one tick, as in `res.json(body).end()`, are one answer. */
  countAnswer(): void {
    this.isAnswered = true;
    if (this.isErrorHandlerCalling) {
      this.errorHandlerAnswered = true;
    } else if (!this.isAnswerInProgress) {
      this.otherAnswers++;
      this.isAnswerInProgress = true;
      void Promise.resolve().then(() => {
        this.isAnswerInProgress = false;
      });
    }
  }

  dispose(): void {
    if (timeoutsInUse.delete(this.mark) && timeoutsInUse.size === 0) errorContext?.disable();
  }
}

/** Whether connect-timeout's time is up. */
export function isPastDeadline(req: IncomingMessage): boolean {
  return (req as { timedout?: unknown }).timedout === true;
}

/** With no listener, as under `respond: false`, connect-timeout leaves the answer to the handler. Mocks have none. */
export function hasTimeoutListener(req: IncomingMessage): boolean {
  return req.listenerCount?.('timeout') > 0;
}

/** Calls `callback` once something listens for connect-timeout's event. That middleware may run later than this. */
export function whenTimeoutIsHeard(req: IncomingMessage, callback: () => void): void {
  if (hasTimeoutListener(req)) return callback();
  req.on?.('newListener', function onNewListener(event: string | symbol) {
    if (event !== 'timeout') return;
    req.off('newListener', onNewListener);
    callback();
  });
}

/** Has `onTimeout` emit connect-timeout's event, so that it can do so in an async context of its choice. */
export function interceptTimeoutEvent(
  req: IncomingMessage,
  onTimeout: (emit: () => boolean) => boolean,
): void {
  const emit = Reflect.get(req, 'emit') as (...args: unknown[]) => boolean;
  req.emit = (...args: unknown[]) => {
    const isTimeout = args[0] === 'timeout' && isPastDeadline(req) && hasTimeoutListener(req);
    return isTimeout ? onTimeout(() => emit.apply(req, args)) : emit.apply(req, args);
  };
}
