// A visit is one request on its way through one wrapper. It takes the lock, calls the handler, and decides when to
// release. Where it cannot know that the work is over, it keeps the lock: an early release loses data.
import { type AbortSubscriber, subscribe, unsubscribe } from '../core/abort.js';
import { isThenable } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { IllegalStateError } from '../core/errors.js';
import { LightController } from '../core/light-controller.js';
import { Exit, isError } from './exit.js';
import { visitEnded, visitStarted } from './idle.js';
import { keepParams } from './late-handler.js';
import { LockCall } from './lock-call.js';
import { countSharedKeys, type Need, withFence } from './need.js';
import { asFailure, asRefusal, holdTimedOut } from './refusals.js';
import { isPastDeadline } from './request-timeout.js';
import type { RequestListener, RequestWatch } from './request-watch.js';
import type { Route } from './route.js';
import type { BoundHandler, Next, RequestGuard } from './types.js';

export type VisitEvent =
  | 'granted' // The lock is held.
  | 'refused' // The wait for the lock failed.
  | 'returned' // The handler returned no promise. The middleware form never has one.
  | 'resolved' // The handler's promise resolved.
  | 'threw' // The handler threw, or its promise rejected.
  | 'answered' // The handler ended the response or called `next`, or its piped response lost its client.
  | 'abandoned' // The client disconnected or had a timeout's answer, `holdTimeout` passed, or the lease was lost.
  | 'disconnected' // The connection closed, also after the answer.
  | 'ended' // No middleware is deferring the end of the response any more.
  | 'graceEnded' // `disconnectGrace` passed, or the time that a deferred end is given.
  | 'innerStopped' // The request stopped at a wrapper inside this one, so no handler is left to answer.
  | 'innerPassedOn' // A wrapper inside this one called `next`, so a handler or an error handler is running.
  | 'innerLeft'; // No wrapper inside this one holds any more.

/** Each state, and the state that an event leads to. An event that is not listed changes nothing. */
export const TRANSITIONS = {
  // Waiting for the lock.
  queued: { granted: 'running', refused: 'refused', abandoned: 'cancelled' },
  cancelled: { granted: 'refused', refused: 'refused' },

  // The handler has been called, and has not returned or its promise is pending. No timer ends these states.
  running: {
    returned: 'callback',
    resolved: 'resolved',
    threw: 'saving',
    answered: 'runningAnswered',
    abandoned: 'runningAbandoned',
  },
  runningAnswered: { returned: 'saving', resolved: 'saving', threw: 'saving' },
  runningAbandoned: { returned: 'grace', resolved: 'saving', threw: 'saving', answered: 'runningAnswered' },

  // The work is over, but the response is still open.
  resolved: { answered: 'saving', abandoned: 'saving' },

  // There is no promise, so only an answer shows that the work is over.
  callback: { answered: 'saving', abandoned: 'grace', innerStopped: 'resolved' },
  grace: { answered: 'saving', innerStopped: 'saving', graceEnded: 'graceOver' },
  graceOver: { answered: 'closing', innerPassedOn: 'grace', innerLeft: 'expired' },

  // The handler has finished. Middleware may still be saving a session, and a wrapper inside may still hold.
  saving: { ended: 'closing', graceEnded: 'closing', abandoned: 'saving', disconnected: 'saving' },
  closing: { innerLeft: 'done' },

  // Nothing is held: the handler never ran, it has finished, or it may be running still.
  refused: {},
  done: {},
  expired: {},
} as const;

export type VisitState = keyof typeof TRANSITIONS;

const transitions: Record<VisitState, Partial<Record<VisitEvent, VisitState>>> = TRANSITIONS;

/** The states in which the handler has not answered, so what the request does next happens under this hold. */
const UNANSWERED: readonly VisitState[] = [
  'running',
  'runningAbandoned',
  'resolved',
  'callback',
  'grace',
  'graceOver',
];

/** How long to wait for a deferred end that cannot be seen. It is longer if a session may be on its way to its store. */
const HIDDEN_END_MS = 100;
const HIDDEN_SAVE_MS = 1_000;

/** The visits of a request, outermost first. Nothing else listens to a watch. */
export function visitsOf(watch: RequestWatch): readonly Visit[] {
  return watch.listeners as readonly Visit[];
}

/** Tells `visits` that their request goes no further, because a wrapper has dropped it. */
export function stopRequest(watch: RequestWatch, visits: readonly Visit[]): void {
  // An error handler that calls `next()` can reach a wrapper too, while the timed-out handler is still running.
  if (watch.timeout?.isErrorHandlerCalling) return;
  for (const visit of visits) visit.dispatch('innerStopped');
}

export class Visit implements RequestListener, AbortSubscriber {
  state: VisitState = 'queued';
  /** Set while the lock is held. */
  guard: RequestGuard | undefined = undefined;
  /** The visits whose holds cover this one, outermost first. */
  private readonly outer: readonly Visit[];
  /** If the request has met this wrapper before and still holds its keys, the guard of that hold. */
  private readonly borrowedGuard: RequestGuard | undefined;
  private readonly lockCall: LockCall | undefined;
  private readonly controller: AbortController | LightController;
  private readonly exit: Exit;
  /** The handler still runs if the response was sent, or had timed out, before the request queued. */
  private readonly wasAnsweredBefore: boolean;
  private hasPassedOn = false;
  private holdAlarm: Alarm | undefined = undefined;
  private graceAlarm: Alarm | undefined = undefined;
  private graceDeadline = Infinity;
  /** The lock is held until this promise resolves. */
  private hold: Promise<void> | undefined = undefined;
  private endHold: (() => void) | undefined = undefined;

  /** @param handler The middleware form has none. */
  constructor(
    private readonly route: Route,
    private readonly handler: BoundHandler | undefined,
    private readonly need: Need,
    private readonly watch: RequestWatch,
    next: Next,
  ) {
    const holders = visitsOf(watch).filter(({ guard }) => guard && !guard.released);
    const lender = holders.find((visit) => visit.route === route && visit.holdsAllOf(need));
    this.outer = holders.filter((visit) => visit === lender || UNANSWERED.includes(visit.state));
    if (!lender && !need.isPermit && this.outer.some((visit) => countSharedKeys(visit.need, need) > 0)) {
      throw new IllegalStateError(
        `${route.label} needs a key that its request holds already: lock it only once`,
      );
    }
    this.borrowedGuard = lender?.guard;
    this.lockCall = lender ? undefined : new LockCall(route, need);
    this.controller = need.isPlain ? new LightController() : new AbortController();
    this.exit = new Exit(watch, next);
    this.wasAnsweredBefore = watch.isAnswered || watch.res.headersSent || isPastDeadline(watch.req);
  }

  /** Waits for the lock, and runs the handler under it. Resolves when the lock has been released. */
  async run(): Promise<void> {
    visitStarted();
    this.watch.add(this);
    const abandoned = this.outer.find((visit) => visit.isAbandoned);
    if (abandoned) this.abort(abandoned.controller.signal.reason);
    try {
      if (this.lockCall) await this.lockCall.run((guard) => this.start(guard), this.controller.signal);
      else await this.start(this.borrowedGuard!);
      // A user's own lock, or a mock, may resolve without waiting for its callback.
      if (this.guard) await this.hold;
    } catch (error) {
      if (this.hold) await this.reportLostLease(error);
      else this.refuse(error);
    } finally {
      this.leave();
    }
  }

  /** The only place where the state changes. */
  dispatch(event: VisitEvent): void {
    const state = transitions[this.state][event];
    if (state === undefined) return;
    this.state = state;
    switch (state) {
      case 'grace':
        return this.setGraceDeadline(now() + this.route.disconnectGrace);
      case 'saving':
        return this.awaitDeferredEnd();
      case 'graceOver':
      case 'closing':
        return this.checkInnerVisits();
      case 'done':
      case 'expired':
        return this.release();
    }
  }

  hear(news: 'answered' | 'ended' | 'disconnected'): void {
    this.cancelIfTurnedAway();
    this.dispatch(news);
  }

  /** Aborts the guard's signal, and those of the visits inside. That asks the handler to stop, and releases nothing. */
  abort(reason: unknown): void {
    const isOver = this.hold !== undefined && this.guard === undefined;
    if (this.isAbandoned || isOver) return;
    this.controller.abort(reason);
    for (const visit of visitsOf(this.watch)) {
      if (visit.outer.includes(this)) visit.abort(reason);
    }
    this.dispatch('abandoned');
  }

  private get isAbandoned(): boolean {
    return this.controller.signal.aborted;
  }

  private holdsAllOf(need: Need): boolean {
    return countSharedKeys(this.need, need) === need.keys.length;
  }

  // Waiting for the lock

  /** Whether the client has been told, or is about to be told, that its request failed. */
  private get isTurnedAway(): boolean {
    const { res, end, timeout } = this.watch;
    if (timeout?.source) return true;
    if (this.wasAnsweredBefore) return false;
    if (end.state !== 'open' || res.headersSent) return res.statusCode >= 400;
    return timeout !== undefined;
  }

  private cancelIfTurnedAway(): void {
    if (this.state !== 'queued' || !this.isTurnedAway) return;
    this.abort(new DOMException('The request was answered while it waited', 'AbortError'));
  }

  private refuse(error: unknown): void {
    const { watch, lockCall } = this;
    this.dispatch('refused');
    lockCall?.failed(error, this.isAbandoned);
    if (watch.abandonReason || this.isTurnedAway) return stopRequest(watch, this.outer);
    this.report(asRefusal(error, lockCall?.isBacklogFull ?? false, this.route, watch.res));
  }

  // Running the handler

  /** The callback that runs under the lock. */
  private start(guard: RequestGuard): Promise<void> {
    const { route, need, watch } = this;
    // The client or the lease may have gone since the grant.
    watch.catchUp();
    this.cancelIfTurnedAway();
    if (!need.isPlain && guard.signal.aborted) this.abort(guard.signal.reason);
    this.dispatch('granted');
    if (this.state === 'refused') throw this.controller.signal.reason;

    this.lockCall?.entered();
    this.guard = this.borrowedGuard ?? withFence(guard, need, this.outerFence);
    this.hold = new Promise((resolve) => {
      this.endHold = resolve;
    });
    if (!need.isPlain) subscribe(guard.signal, this);
    if (route.holdTimeout < Infinity) {
      this.holdAlarm = new Alarm(() => this.timeOut()).set(now() + route.holdTimeout);
    }
    if (watch.isAnswered) this.dispatch('answered');
    this.callHandler();
    return this.hold;
  }

  private get outerFence(): number | undefined {
    return this.outer.findLast(({ guard }) => guard)?.guard?.fence;
  }

  private callHandler(): void {
    const { handler, watch } = this;
    try {
      // For the middleware form, calling `next` is the start of the work and not its end.
      const result = handler ? handler((argument) => this.onNext(argument)) : void this.exit.next();
      if (isThenable(result)) {
        Promise.resolve(result).then(
          () => this.dispatch('resolved'),
          (error) => this.onThrow(error),
        );
      } else {
        // Under express-ws no response is ever ended. The work is over when the socket closes.
        this.dispatch('wsHandled' in watch.req ? 'resolved' : 'returned');
      }
    } catch (error) {
      this.onThrow(error);
    }
  }

  private onThrow(error: unknown): void {
    this.dispatch('threw');
    this.report(asFailure(error));
  }

  /** The handler's `next`. */
  private onNext(argument: unknown): void {
    const { timeout } = this.watch;
    const isTimeoutLeaving = isError(argument) && this.mayTimeoutLeave;
    // connect-timeout and error handlers inside a wrapped router call it too, while the handler is still running.
    const isForConnectTimeout =
      timeout?.hasSentError && !timeout.source && (isTimeoutLeaving || timeout.isErrorHandlerCalling);
    if (!isForConnectTimeout) this.dispatch('answered');
    if (isError(argument)) return this.report(argument, isTimeoutLeaving);
    // The following handlers must not serve a request that this wrapper has answered with 503.
    if (timeout?.source === this) return;
    this.passOn();
    this.exit.next(argument);
  }

  private passOn(): void {
    this.hasPassedOn = true;
    for (const visit of this.outer) visit.dispatch('innerPassedOn');
  }

  // Errors

  /** Whether a timeout has struck inside this wrapper, and its error may still come out through `next`. */
  private get mayTimeoutLeave(): boolean {
    const { timeout } = this.watch;
    if (!timeout?.hasSentError || timeout.isAnswered) return false;
    if (timeout.isErrorHandlerCalling) return true;
    return timeout.source instanceof Visit
      ? timeout.source.outer.includes(this)
      : !this.exit.followsConnectTimeout;
  }

  private report(error: unknown, isTimeoutLeaving: boolean = false): void {
    if (!this.exit.maySendError(isTimeoutLeaving)) return this.logLateError(error);
    this.passOn();
    // If Express closes the socket in place of an answer, nothing is left that could end the response.
    this.exit.sendError(error, () => {
      if (this.state !== 'expired') stopRequest(this.watch, this.outer);
    });
  }

  private logLateError(error: unknown): void {
    const isAbortError = (error as Partial<Error>).name === 'AbortError';
    if (this.isAbandoned && (error === this.controller.signal.reason || isAbortError)) return;
    console.error(`unpark: ${this.route.label} failed again, after an error had gone to next:`, error);
  }

  private async reportLostLease(error: unknown): Promise<void> {
    // Answering in place of a handler that is still running would make that handler throw.
    await this.hold;
    if (this.exit.hasRequestFailed) this.logLateError(asFailure(error));
    else this.report(asFailure(error));
  }

  private timeOut(): void {
    const { watch, exit } = this;
    if (this.guard?.released) return;
    const error = holdTimedOut(this.route);
    const wasUnanswered = UNANSWERED.includes(this.state);
    // This comes before the checks, because a listener on the signal may answer or fail.
    this.abort(error);
    if (!wasUnanswered || exit.hasRequestFailed || watch.timeout?.hasSentError) return;
    if (watch.isAnswered || watch.abandonReason || watch.res.headersSent) return;
    keepParams(watch.req, () => watch.end.state !== 'open');
    watch.raiseHoldTimeout(this, () => exit.sendError(error));
  }

  // Releasing

  private awaitDeferredEnd(): void {
    const { watch } = this;
    if (watch.end.state !== 'deferred') return this.dispatch('ended');
    watch.end.startPolling();
    let limit = this.isAbandoned || watch.isDisconnected ? this.route.disconnectGrace : Infinity;
    if (watch.end.isHidden) limit = Math.min(limit, 'session' in watch.req ? HIDDEN_SAVE_MS : HIDDEN_END_MS);
    this.setGraceDeadline(Math.min(this.graceDeadline, now() + limit));
  }

  private setGraceDeadline(deadline: number): void {
    this.graceDeadline = deadline;
    this.graceAlarm ??= new Alarm(() => this.dispatch('graceEnded'));
    this.graceAlarm.set(deadline);
  }

  /** A router or middleware cannot see that a handler is still running, but a visit inside it can. */
  private checkInnerVisits(): void {
    const seesHandler = (visit: Visit): boolean => !!visit.handler || this.watch.timeout?.source === visit;
    const isKeptOpen = visitsOf(this.watch).some((visit) => visit.outer.includes(this) && seesHandler(visit));
    if (!isKeptOpen) this.dispatch('innerLeft');
  }

  private release(): void {
    this.holdAlarm?.clear();
    this.graceAlarm?.clear();
    if (this.guard && !this.need.isPlain) unsubscribe(this.guard.signal, this);
    this.guard = undefined;
    this.lockCall?.left();
    this.endHold?.();
  }

  /** Runs once the lock has been released or refused, and any error has been reported. */
  private leave(): void {
    const { watch, outer } = this;
    watch.remove(this);
    // If the handler has finished without passing the request on, only a timeout's error handler can still be running.
    const wasLastHandler = this.state === 'done' && this.handler !== undefined && !this.hasPassedOn;
    if (wasLastHandler && outer.length > 0) watch.afterTimeoutAnswer(() => stopRequest(watch, outer));
    for (const visit of outer) visit.checkInnerVisits();
    visitEnded();
  }
}
