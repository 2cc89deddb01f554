// One request on its way through one wrapper, and the rule for when it no longer needs its hold.
//
//   phase      what it waits for                                              then
//   queued     the grant                                                      working
//              or a refusal, a departure, or an error answer by another       over, and the handler never runs
//   working    the handler's call, and its promise, to settle                 answering
//   answering  the handler to end the response, call `next` or fail           closing
//              or, once abandoned: nothing if it gave a promise, else grace
//   closing    middleware to finish a deferred end, and the handlers inside   over, which releases
//
// A visit is abandoned when its client has departed, its `holdTimeout` has passed or its lease is lost. That
// aborts its signal and those of the visits inside it, and never ends `working`.
import { type AbortSubscriber, subscribe, unsubscribe } from '../core/abort.js';
import { Alarm, now } from '../core/clock.js';
import { isThenable } from '../core/check.js';
import { type Stopwatch, tracer } from '../core/trace.js';
import { isBacklogFull, joinBacklog } from './backlog.js';
import { keepParams } from './keep-params.js';
import { LightController } from './light-controller.js';
import { isLocal, type Need, withFence } from './need.js';
import { asFailure, asRefusal, holdTimedOut, withoutStacks } from './refusals.js';
import { hasTimedOut, type RequestWatch } from './request-watch.js';
import type { Route } from './route.js';
import type { Next, RequestGuard } from './types.js';

/** How long a deferred end that cannot be seen is given: longer where a session may be on its way to its store. */
const UNSEEN_END_MS = 100;
const UNSEEN_SAVE_MS = 1_000;

export class Visit implements AbortSubscriber {
  /** Set from the grant on. */
  guard: RequestGuard | undefined = undefined;
  private phase: 'queued' | 'working' | 'answering' | 'closing' | 'over' = 'queued';
  /** The visits whose handlers are waiting for what this one does, outermost first. */
  readonly enclosing: readonly Visit[];
  private readonly controller: AbortController | LightController;
  /** Whether anything had been sent or had timed out before the request got here. Such a one runs. */
  private readonly wasAnswered: boolean;
  /** Whether the handler has called `next` or failed, or a visit inside has been the request's last stop. */
  private handedOn = false;
  /** Whether the handler's work is known to end with its `working` phase. */
  private isTakenAtItsWord: boolean;
  /** Whether an error has gone to `next`. */
  private failed = false;
  /** The error of `holdTimeout`, if it has gone to `next`. */
  private overrun: Error | undefined = undefined;
  private holdAlarm: Alarm | undefined = undefined;
  private graceAlarm: Alarm | undefined = undefined;
  private graceEnd = Infinity;
  private isGraceOver = false;
  private leaveBacklog: (() => void) | undefined = undefined;
  private readonly stopwatch: Stopwatch | undefined;
  private done: Promise<void> | undefined = undefined;
  private resolveDone: (() => void) | undefined = undefined;

  constructor(
    private readonly route: Route,
    readonly need: Need,
    private readonly watch: RequestWatch,
    private readonly next: Next,
  ) {
    const { req, res } = watch;
    this.enclosing = watch.visits.filter((visit) => visit.hasRequest);
    this.controller = need.isPlain ? new LightController() : new AbortController();
    this.wasAnswered = watch.answered || res.headersSent || hasTimedOut(req);
    // Under express-ws there is no response to end: the work is over when the socket is.
    this.isTakenAtItsWord = 'wsHandled' in req;
    this.stopwatch = route.published && tracer?.stopwatch(route.published);
  }

  /** For a request that reaches a wrapper after its departure, and goes no further. */
  static endChainAround(watch: RequestWatch): void {
    for (const visit of watch.visits) visit.handedOn = true;
    watch.review();
  }

  /** Waits for the hold and runs the handler under it. Resolves when the hold has ended. */
  async run(): Promise<void> {
    const { route, need, watch } = this;
    watch.visits = [...watch.visits, this];
    const abandoned = this.enclosing.find((outer) => outer.isAbandoned);
    if (abandoned) this.abort(abandoned.controller.signal.reason);
    // A full backlog forbids waiting, not entering: with `maxWaiters: 0` it is always full.
    const full = isBacklogFull(need, route.maxWaiters);
    try {
      await this.enter(full);
    } catch (error) {
      if (this.done === undefined) return this.refuse(error, full);
      // The lease was lost. Answering in place of a handler that is still working would make it throw.
      await this.done;
      if (!this.failed) this.report(asFailure(error));
    }
  }

  /** Abandons the visit. It releases nothing by itself. */
  abort(reason: unknown): void {
    if (this.isAbandoned) return;
    this.controller.abort(reason);
    for (const visit of this.watch.visits) if (visit.enclosing.includes(this)) visit.abort(reason);
    this.review();
  }

  /** Takes every step that the state of the request allows. */
  review(): void {
    const { watch, route } = this;
    if (watch.departure) this.abort(watch.departure);
    if (this.phase === 'queued' && this.isTurnedAway) {
      this.abort(new DOMException('The request was answered while it waited', 'AbortError'));
    }
    if (this.phase === 'answering') {
      if (!this.hasRequestOpen || this.isGraceOver || (this.isAbandoned && this.isTakenAtItsWord))
        this.close();
      else if (this.isAbandoned) this.endGraceWithin(route.disconnectGrace);
    }
    if (this.phase !== 'closing') return;
    if (watch.end.phase === 'deferred' && !this.isGraceOver) {
      if (this.isAbandoned || watch.isDisconnected) this.endGraceWithin(route.disconnectGrace);
      if (watch.end.isOutOfSight)
        this.endGraceWithin('session' in watch.req ? UNSEEN_SAVE_MS : UNSEEN_END_MS);
    } else if (!watch.visits.some((visit) => visit.keepsOpen(this))) {
      this.finish();
    }
  }

  private get isAbandoned(): boolean {
    return this.controller.signal.aborted;
  }

  private get hasRequestOpen(): boolean {
    return !this.handedOn && !this.watch.answered;
  }

  /** Whether what the request does next happens under this hold. */
  private get hasRequest(): boolean {
    return !!this.guard && !this.guard.released && this.hasRequestOpen;
  }

  /** Whether the client has been told, or is about to be, that its request failed. */
  private get isTurnedAway(): boolean {
    const { req, res, end, overdue } = this.watch;
    if (overdue) return true;
    if (this.wasAnswered) return false;
    if (end.phase !== 'open' || res.headersSent) return res.statusCode >= 400;
    // With no listener, connect-timeout leaves the answer to the handler.
    return hasTimedOut(req) && req.listenerCount('timeout') > 0;
  }

  /** A router or middleware cannot see a handler's promise, but a wrapper inside it can. */
  private keepsOpen(outer: Visit): boolean {
    return this.enclosing.includes(outer) && (this.route.handler !== undefined || this.overrun !== undefined);
  }

  private enter(full: boolean): PromiseLike<unknown> {
    const { need, route } = this;
    const { source } = need;
    const queued = isLocal(source) ? source.queueLength : undefined;
    const options = { signal: this.controller.signal, timeout: full ? 0 : route.timeout };
    const enter = (): PromiseLike<unknown> => need.enter((guard) => this.start(guard), options);
    const traced = (): PromiseLike<unknown> => (tracer ? tracer.onBehalfOf(route.origin, enter) : enter());
    const held = need.isPlain ? withoutStacks(traced) : traced();
    // A local lock shows at once whether the call had to queue. Any other is waited for until it answers.
    const waits = !isLocal(source) || source.queueLength !== queued;
    if (waits && !full && this.phase === 'queued') this.leaveBacklog = joinBacklog(need);
    return held;
  }

  private refuse(error: unknown, full: boolean): void {
    const { watch } = this;
    const isWanted = !watch.departure && !this.isTurnedAway;
    if (!isWanted) this.endChain();
    this.finish();
    if (isWanted) this.report(asRefusal(error, full, this.route, watch.res));
  }

  private start(guard: RequestGuard): Promise<void> {
    const { route, need, watch } = this;
    this.leaveBacklog?.();
    // A grant is final, though the client or a lease may have gone since.
    watch.poll();
    this.review();
    if (!need.isPlain && guard.signal.aborted) this.abort(guard.signal.reason);
    if (this.isAbandoned) throw this.controller.signal.reason;

    this.phase = 'working';
    this.guard = withFence(guard, need, this.enclosing.at(-1)?.guard!.fence);
    this.done = new Promise((resolve) => (this.resolveDone = resolve));
    this.stopwatch?.entered();
    if (!need.isPlain) subscribe(guard.signal, this);
    if (route.holdTimeout < Infinity) {
      this.holdAlarm = new Alarm(() => this.timeOut()).set(now() + route.holdTimeout);
    }
    this.callHandler();
    return this.done;
  }

  private callHandler(): void {
    const { req, res } = this.watch;
    const { handler } = this.route;
    try {
      // The middleware form sees no promise, and calling `next` is its work, not its end.
      const result = handler ? handler(req, res, (error) => this.passOn(error)) : void this.next();
      if (!isThenable(result)) return this.stopWorking();
      this.isTakenAtItsWord = true;
      Promise.resolve(result).then(
        () => this.stopWorking(),
        (error) => this.fail(error),
      );
    } catch (error) {
      this.fail(error);
    }
  }

  private stopWorking(): void {
    this.phase = 'answering';
    this.review();
  }

  private fail(error: unknown): void {
    this.phase = 'answering';
    this.passOn(asFailure(error));
  }

  /** The handler's `next`. */
  private passOn(error: unknown): void {
    const { watch } = this;
    const isFailure = !!error && error !== 'route' && error !== 'router';
    const { name, code } = (isFailure ? error : {}) as { name?: unknown; code?: unknown };
    // connect-timeout inside a router speaks for a handler that works on.
    if (code !== 'ETIMEDOUT' || !hasTimedOut(watch.req) || watch.end.phase !== 'open') {
      this.handedOn = true;
      // An error handler does not answer a second time.
      if (this.overrun || (isFailure && (watch.departure || watch.overdue))) this.endChain();
    }
    watch.review();
    if (!isFailure) {
      // The following handlers must not serve a request that has been told 503.
      if (!this.overrun) this.next(error);
    } else if (!this.overrun || (error !== this.overrun && name !== 'AbortError')) {
      this.report(error);
    }
  }

  private report(error: unknown): void {
    for (const visit of [this, ...this.enclosing]) visit.failed = true;
    this.next(error);
  }

  private timeOut(): void {
    const { watch } = this;
    if (this.guard!.released) return;
    const error = holdTimedOut(this.route);
    const { handedOn } = this;
    // Before the checks, since a listener on the signal may answer or fail.
    this.abort(error);
    if (handedOn || this.failed || watch.overdue) return;
    if (watch.answered || watch.departure || watch.res.headersSent) return;
    this.overrun = error;
    watch.overdue = true;
    keepParams(watch.req, () => watch.end.phase !== 'open');
    this.report(error);
  }

  /** Nothing further will end the response or call `next`, so the holds around this one need not wait for that. */
  private endChain(): void {
    for (const visit of [this, ...this.enclosing]) visit.handedOn = true;
  }

  private endGraceWithin(ms: number): void {
    this.graceEnd = Math.min(this.graceEnd, now() + ms);
    this.graceAlarm ??= new Alarm(() => {
      this.isGraceOver = true;
      this.review();
    });
    this.graceAlarm.set(this.graceEnd);
  }

  private close(): void {
    this.phase = 'closing';
    if (this.hasRequestOpen && this.isTakenAtItsWord) this.endChain();
  }

  private finish(): void {
    const { watch, guard } = this;
    this.phase = 'over';
    this.leaveBacklog?.();
    this.holdAlarm?.clear();
    this.graceAlarm?.clear();
    if (guard) {
      if (!this.need.isPlain) unsubscribe(guard.signal, this);
      this.stopwatch?.left();
    }
    watch.visits = watch.visits.filter((visit) => visit !== this);
    this.resolveDone?.();
    watch.review();
  }
}
