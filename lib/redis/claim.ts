// One call, from its request to its release.
//
// The server counts a lease from when a script runs, and this side from when the command was sent, less
// a margin. So a holder always gives up before the server lets another in, however late a reply is.
import { Alarm, now } from '../core/clock.js';
import { type ClosedError, TimeoutError } from '../core/errors.js';
import type { Identity } from '../core/identity.js';
import { JointWait, Seat } from '../core/joint-wait.js';
import { tracer } from '../core/trace.js';
import type { WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/waiter.js';
import type { Backend } from './backend.js';
import type { Departures } from './departures.js';
import { backendError, LeaseLostError, noAnswer } from './errors.js';
import type { Heartbeat, Membership, Renewable } from './heartbeat.js';
import type { Addressee } from './inbox.js';
import { type Terms, ticketName } from './layout.js';
import { type Keeper, Lease } from './lease.js';
import type { Line } from './line.js';
import { JOIN } from './scripts.js';

/** The part of a lease that a holder relies on. The rest is for late timers and clocks that drift. */
const TRUSTED_SHARE = 0.9;
/** How often a line asks while there is no subscription to wake it. */
const DEAF_POLL_MS = 100;
/** How long "now or never" waits for the server's answer. */
const ANSWER_WITHIN_MS = 1000;

/** How long, give or take a beat, a caller is kept waiting for a release to be confirmed. */
const CONFIRM_WITHIN_MS = 500;

/** What the claims of one primitive share. */
export interface ClaimHost {
  readonly identity: Identity;
  readonly backend: Backend;
  readonly terms: Terms;
  readonly lease: number;
  readonly heartbeat: Heartbeat<Claim>;
  readonly departures: Departures;
  queueLength: number;
  /** `claim` neither waits nor holds any more. */
  forget(claim: Claim): void;
}

/** What a claim does when it is not free: wait in line, reject, or resolve with nothing. */
export type Patience = 'wait' | 'now' | 'try';

export class Claim extends JointWait<undefined> implements Addressee, Renewable, Keeper {
  readonly keys: string[];
  ticket = '';
  departure: Promise<void> | undefined = undefined;
  private state: 'waiting' | 'holding' | 'over' = 'waiting';
  /** Whether the server is known to have the ticket. */
  private joined = false;
  private readonly guard = new Lease(this);
  /** When the last command that the server answered with a new lease was sent. */
  private leasedAt = 0;
  private silentBeats = 0;
  private lastFailure: unknown = undefined;
  private lapse: LeaseLostError | undefined = undefined;
  private blocked = false;
  private membership: Membership<Claim> | undefined = undefined;
  private confirm: (() => void) | undefined = undefined;
  private alarm: Alarm | undefined = undefined;

  constructor(
    private readonly host: ClaimHost,
    readonly lines: readonly Line[],
    private readonly weight: number,
    readonly patience: Patience,
  ) {
    super(undefined);
    this.keys = lines.map((line) => line.key);
  }

  get isWaiting(): boolean {
    return this.state === 'waiting';
  }

  get isRenewable(): boolean {
    return this.joined && this.state !== 'over';
  }

  private get expiry(): number {
    return this.leasedAt + this.host.lease * TRUSTED_SHARE;
  }

  /** `options` passed `checkWait`. */
  start<R>(options: WaitOptions | undefined): Promise<R> {
    this.guard.follow(options?.signal);
    if (this.patience === 'wait') this.host.queueLength++;
    const lines = this.patience === 'wait' ? this.lines : [];
    const places = lines.map((line) => [line, new Seat(this, this)] as const);
    const promise = this.park<R>(this.host.identity, places, options);
    if (this.state !== 'waiting') return promise;
    if (this.patience === 'now') {
      this.alarm = new Alarm(() => this.giveUp(ANSWER_WITHIN_MS)).set(now() + ANSWER_WITHIN_MS);
    }
    this.join();
    this.membership = this.host.heartbeat.add(this);
    return promise;
  }

  admitted(fence: number): void {
    // The message speaks for one line, so a claim on several has to ask about the others.
    if (this.keys.length === 1 && this.isFresh(this.leasedAt)) this.enter(fence);
    else this.check();
  }

  check(): void {
    this.host.heartbeat.renewSoon(this);
  }

  /** Silence is counted in beats, not time, so that a stall of this process is not blamed on the server. */
  beat(): void {
    const { heartbeat, lease } = this.host;
    if (this.state === 'holding') return this.checkExpiry();
    const silence = this.silentBeats++ * heartbeat.period;
    if (this.state === 'waiting' && silence >= lease) this.giveUp(lease);
    else if (this.departure && silence >= CONFIRM_WITHIN_MS) this.stopConfirming();
  }

  renewed(sentAt: number, state: number, untilExpiry: number): void {
    if (this.state === 'holding') {
      // An answer that comes after the lease ran out must not bring it back.
      this.checkExpiry();
      // "Waits" is from before the grant, whose message came sooner on the other connection.
      if (state >= 0) this.heard(sentAt);
      else this.lose(this.lostError('Redis no longer has it'));
    } else if (this.state === 'waiting') {
      if (state < 0) return this.rejoin();
      if (!this.isFresh(sentAt)) return this.check();
      this.heard(sentAt);
      if (state > 0) this.enter(state);
    }
    this.schedulePoll(state > 0 && !this.host.backend.inbox.isListening ? 0 : untilExpiry);
  }

  renewalFailed(error: unknown): void {
    this.lastFailure = error;
    if (this.state === 'waiting' && this.host.backend.driver.hasEnded()) this.unreachable(error);
  }

  overdue(): LeaseLostError | undefined {
    if (this.state !== 'holding' || now() < this.expiry) return undefined;
    return (this.lapse ??= this.lostError('it was not renewed in time', this.lastFailure));
  }

  checkExpiry(): void {
    const lapse = this.overdue();
    if (lapse) this.lose(lapse);
    // Until it is this close, the next beat is soon enough to look again.
    if (this.state === 'holding' && this.expiry - now() < 2 * this.host.heartbeat.period) {
      (this.alarm ??= new Alarm(() => this.checkExpiry())).set(this.expiry);
    }
  }

  /** A holder keeps its ticket until it releases or the lease ends, since its work may still be running. */
  close(error: ClosedError): void {
    if (this.state === 'waiting') this.abort(error);
    else this.lose(this.overdue() ?? this.lostError('it was closed', error));
  }

  /** A timeout means "busy", which is not known to be so while the connection is down. */
  override abort(error: unknown): void {
    const { backend, identity } = this.host;
    const isOwnTimeout = error instanceof TimeoutError && !this.watch?.signal?.aborted;
    const isDown = isOwnTimeout && this.patience === 'wait' && !backend.driver.isReady();
    super.abort(isDown ? backendError(identity.label, error, 'the client is not connected') : error);
  }

  override fail(error: unknown): void {
    if (this.state !== 'waiting') return;
    super.fail(error);
    if (this.ticket) this.depart();
    this.end();
  }

  private join(): void {
    const { backend, terms, lease } = this.host;
    const { inbox } = backend;
    const { gaps } = inbox;
    this.ticket = ticketName(inbox.id, inbox.nextSerial(), this.weight, terms);
    this.joined = false;
    this.leasedAt = now();
    backend.run(
      JOIN,
      this.keys,
      [this.ticket, String(lease), this.patience === 'wait' ? '1' : '0'],
      (reply) => this.answered(Number(reply), gaps),
      (error) => this.unreachable(error),
    );
  }

  private answered(reply: number, gapsBefore: number): void {
    const { backend, departures } = this.host;
    // A request that had to be sent again may have arrived after its own withdrawal.
    if (this.state === 'over') return departures.leave(this.keys, this.ticket);
    this.joined = true;
    if (reply <= 0 && this.patience !== 'wait') return this.refuse();
    // So late an answer may be to a second copy, after the first had held and expired under this name.
    if (!this.isFresh(this.leasedAt)) return this.rejoin();
    this.heard(this.leasedAt);
    if (reply > 0) return this.enter(reply);
    if (!this.blocked) {
      const overload = this.lines.find((line) => line.overload())?.overload();
      if (overload) return this.abort(overload);
      this.blocked = true;
      for (const line of this.lines) line.blocked++;
    }
    backend.inbox.addressees.set(this.ticket, this);
    if (backend.inbox.gaps !== gapsBefore) this.check();
    this.schedulePoll(-reply);
  }

  /** The place in line has lapsed, or the server lost it. Nothing was held, so it just queues again. */
  private rejoin(): void {
    this.host.backend.inbox.addressees.delete(this.ticket);
    this.host.departures.leave(this.keys, this.ticket);
    this.join();
  }

  private refuse(): void {
    this.end();
    if (this.patience === 'try') this.grant(undefined);
    else super.fail(waitTimeout(this.host.identity, 0));
  }

  private enter(fence: number): void {
    const { guard } = this;
    this.stopWaiting();
    this.state = 'holding';
    guard.fence = fence;
    guard.owner = { release: () => this.release() };
    this.lines.forEach((line, index) => {
      line.held += this.weight;
      tracer?.held(guard, line, this.seats[index] ?? guard);
    });
    this.grant(guard);
    this.checkExpiry();
  }

  private release(): void {
    this.depart();
    this.end();
    for (const line of this.lines) tracer?.released(this.guard, line);
  }

  private schedulePoll(untilExpiry: number): void {
    if (!this.lines.some((line) => line.blocked > 0)) return;
    const { backend, terms, heartbeat } = this.host;
    backend.inbox.open();
    // A rate's grant that is spent after this answer expires sooner than it said, but not within `linger`.
    let delay = Math.min(untilExpiry, terms.linger || Infinity);
    if (!backend.inbox.isListening) delay = Math.min(delay, DEAF_POLL_MS);
    if (delay < heartbeat.renewalPeriod) for (const line of this.lines) line.pollBy(now() + delay);
  }

  /** Whether enough is left of a lease that was asked for at `sentAt` to start work under it. */
  private isFresh(sentAt: number): boolean {
    return now() - sentAt < this.host.lease / 2;
  }

  private heard(sentAt: number): void {
    this.leasedAt = Math.max(this.leasedAt, sentAt);
    this.silentBeats = 0;
    this.lastFailure = undefined;
  }

  private giveUp(ms: number): void {
    this.unreachable(this.lastFailure ?? noAnswer(ms));
  }

  private unreachable(cause: unknown): void {
    this.abort(backendError(this.host.identity.label, cause));
  }

  private lose(error: LeaseLostError): void {
    if (this.state !== 'holding') return;
    this.end();
    this.guard.lose(error);
  }

  private lostError(why: string, cause?: unknown): LeaseLostError {
    const message = `Lost the lease on ${this.host.identity.label}: ${why}`;
    return new LeaseLostError(message, cause === undefined ? undefined : { cause });
  }

  /** The claim stays on the heartbeat until Redis has confirmed, which saves a timer for each release. */
  private depart(): void {
    const { departures, heartbeat, terms } = this.host;
    const wasHeld = this.guard.fence > 0;
    const departed = (wasGone: boolean): void => {
      if (wasGone && wasHeld) this.guard.lose(this.lostError('Redis no longer had it'));
      this.stopConfirming();
    };
    if (wasHeld && terms.linger > 0) departures.spend(this.keys, this.ticket, departed);
    else departures.leave(this.keys, this.ticket, departed);
    this.silentBeats = 0;
    this.departure = new Promise((resolve) => (this.confirm = resolve));
    this.membership ??= heartbeat.add(this);
  }

  private stopConfirming(): void {
    this.leaveHeartbeat();
    this.confirm!();
  }

  private leaveHeartbeat(): void {
    if (this.membership) this.host.heartbeat.delete(this.membership);
    this.membership = undefined;
  }

  private stopWaiting(): void {
    if (this.state === 'waiting' && this.patience === 'wait') this.host.queueLength--;
    if (this.blocked) {
      this.host.backend.inbox.addressees.delete(this.ticket);
      for (const line of this.lines) line.blocked--;
      this.blocked = false;
    }
    this.alarm?.clear();
    this.alarm = undefined;
  }

  private end(): void {
    if (this.state === 'over') return;
    if (this.state === 'holding') for (const line of this.lines) line.held -= this.weight;
    this.stopWaiting();
    this.state = 'over';
    if (!this.departure) this.leaveHeartbeat();
    this.host.forget(this);
  }
}
