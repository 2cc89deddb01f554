// One call, from its request until it holds or fails. A claim that holds hands its ticket to a `Lease`.
//
//   State     What it waits for                            Next state
//   joining   Redis's answer to its request                queued, granted, over
//   queued    a message or a renewal to report its turn    granted, over; joining if its place has expired
//   granted   a renewal, because the grant came too late   over; joining if the grant has expired
//   over      nothing: it holds, was refused, or failed
import { Alarm, now } from '../core/clock.js';
import { TimeoutError } from '../core/errors.js';
import { countAsAbort, rejectReasonOf, waitTimeout } from '../core/failures.js';
import { JointWait, JointWaitPart } from '../core/joint-wait.js';
import { type Stopwatch, tracer } from '../core/trace.js';
import type { WaitOptions } from '../core/types.js';
import { RETRY_AFTER_MS } from './backend.js';
import { backendError, noAnswer } from './errors.js';
import type { Beating, Membership } from './heartbeat.js';
import type { KeyQueue } from './key-queue.js';
import { Lease, type LeaseHost, TRUSTED_SHARE } from './lease.js';
import type { QueueStatus, RenewableWaiter } from './renewals.js';
import type { WakeListener } from './subscriber.js';

/** How often the first waiter of a queue asks Redis, while there is no subscription to wake it. */
const POLL_MS = 100;
/** How long a call with `timeout: 0` waits for Redis to answer. */
const ANSWER_WITHIN_MS = 1000;

/** What the claims of one primitive share. */
export interface ClaimHost extends LeaseHost {
  queueLength: number;
}

/** What a claim does when its keys are busy: wait in the queue, reject, or resolve with `undefined`. */
export type IfBusy = 'wait' | 'reject' | 'skip';

/** What only a call with `timeout: 0` has. */
interface NowOrNever {
  /** Made while the user's call is on the stack. */
  readonly busyError: TimeoutError;
  readonly deadline: Alarm;
  /** Reports a failure to metrics. For any other call, the queue that it waits in does that. */
  readonly stopwatch: Stopwatch | undefined;
}

export class Claim extends JointWait<undefined> implements WakeListener, Beating, RenewableWaiter {
  readonly keys: string[];
  ticket = '';
  /** How many messages have said that one of its queues admitted it. */
  admissions = 0;
  private state: 'joining' | 'queued' | 'granted' | 'over' = 'joining';
  /** With this many `admissions`, every queue may have admitted it. */
  private admissionsNeeded = Infinity;
  /** Whether it counts towards `maxWaiters`, as it does from the first time that Redis tells it to wait. */
  private isBlocked = false;
  /** The fence of its grant, in the state `granted`. */
  private fence = 0;
  /** When the last command was sent that gave its ticket a new lease. */
  private leasedAt = 0;
  /** Heartbeats since Redis last answered, and the last error since then. */
  private silentBeats = 0;
  private lastFailure: unknown = undefined;
  private nowOrNever: NowOrNever | undefined = undefined;
  private retry: Alarm | undefined = undefined;
  private membership: Membership | undefined = undefined;
  /** Set once it holds, so that a renewal that was already under way still counts. */
  private lease: Lease | undefined = undefined;

  constructor(
    private readonly host: ClaimHost,
    private readonly queues: readonly KeyQueue[],
    private readonly weight: number,
    private readonly ifBusy: IfBusy,
    private readonly onQueued: (() => void) | undefined,
  ) {
    super(undefined);
    this.keys = queues.map((queue) => queue.key);
  }

  get renewsAs(): 'waiter' | 'holder' | undefined {
    if (this.state === 'queued') return 'waiter';
    return this.state === 'granted' ? 'holder' : undefined;
  }

  /** Resolves with the guard. `options` passed `checkWait`. */
  start<R>(options: WaitOptions | undefined): Promise<R> {
    const { host } = this;
    host.activity.begin('claim');
    if (this.ifBusy === 'wait') host.queueLength++;
    const queues = this.ifBusy === 'wait' ? this.queues : [];
    const places = queues.map((queue) => [queue, new JointWaitPart(this, this)] as const);
    const promise = this.park<R>(host.identity, places, options);
    if (this.state === 'over') return promise;
    if (this.ifBusy === 'reject') {
      this.nowOrNever = {
        busyError: waitTimeout(host.identity, 0),
        deadline: new Alarm(() => this.giveUp(ANSWER_WITHIN_MS)).set(now() + ANSWER_WITHIN_MS),
        stopwatch: tracer?.stopwatch(host.identity),
      };
    }
    this.join();
    this.membership = host.heartbeat.add(this);
    return promise;
  }

  // Joining

  private join(): void {
    this.state = 'joining';
    this.ticket = this.host.backend.subscriber.newTicket(this.weight, this.host.terms);
    this.leasedAt = now();
    this.sendJoin();
  }

  private sendJoin(): void {
    const { backend, leaseMs } = this.host;
    const { gaps } = backend.subscriber;
    const args = [this.ticket, String(leaseMs)];
    if (this.ifBusy !== 'wait') args.push('0');
    backend.batcher.submit({
      operation: 'JOIN',
      keys: this.keys,
      args,
      onReply: (reply) => this.joinAnswered(reply, gaps),
      onFailure: (error) => this.joinFailed(error),
    });
  }

  private joinAnswered(reply: unknown, gapsBefore: number): void {
    // A request that was sent again may have reached Redis after its own withdrawal, so withdraw it again.
    if (this.state === 'over') return void this.host.releases.leave(this.keys, this.ticket);
    if (!Array.isArray(reply)) return this.granted(Number(reply), this.leasedAt);
    const [askAgainIn, busyKeys] = reply.map(Number) as [number, number];
    if (this.ifBusy === 'wait') this.queued(askAgainIn, busyKeys, gapsBefore);
    // Redis has more expired tickets to remove, and that may make room.
    else if (askAgainIn === 0) this.join();
    else this.refused();
  }

  private joinFailed(error: unknown): void {
    if (this.state === 'over') return;
    if (!this.host.backend.isSlotMoving(error)) return this.unreachable(error);
    this.lastFailure = error;
    this.silentBeats = 0;
    this.retryAt(now() + RETRY_AFTER_MS, () => this.sendJoin());
  }

  private refused(): void {
    // Redis kept nothing, so there is no ticket to withdraw.
    this.ticket = '';
    if (this.nowOrNever) return this.abort(this.nowOrNever.busyError);
    this.end();
    this.grant(undefined);
  }

  /** Its ticket has expired, or Redis lost it. It held nothing yet, so it can queue again. */
  private rejoin(): void {
    this.host.backend.subscriber.listeners.delete(this.ticket);
    void this.host.releases.leave(this.keys, this.ticket);
    this.join();
  }

  // Waiting in the queue

  private queued(askAgainIn: number, busyKeys: number, gapsBefore: number): void {
    const { backend, leaseMs } = this.host;
    // So late an answer may belong to a resent request, whose first copy held and expired under the same name.
    if (now() >= this.leasedAt + leaseMs * TRUSTED_SHARE) return this.rejoin();
    this.state = 'queued';
    this.leased(this.leasedAt);
    const isFirstTime = !this.isBlocked;
    if (isFirstTime) {
      const overload = this.queues.find((queue) => queue.isFull)?.overload();
      if (overload) return this.abort(overload);
      this.isBlocked = true;
      for (const queue of this.queues) queue.blocked++;
    }
    backend.subscriber.listeners.set(this.ticket, this);
    this.expectAdmissions(this.admissions + busyKeys);
    if (backend.subscriber.gaps !== gapsBefore) this.check();
    this.schedulePoll(askAgainIn);
    if (isFirstTime) this.onQueued?.();
  }

  admitted(fence: number): void {
    this.admissions++;
    if (this.keys.length === 1 && this.isFresh(this.leasedAt)) this.enter(fence);
    else this.expectAdmissions(this.admissionsNeeded);
  }

  /** A message reports one key. Asking about all keys after each message would take quadratic time. */
  private expectAdmissions(count: number): void {
    const hasEnough = this.admissions >= count;
    this.admissionsNeeded = hasEnough ? Infinity : count;
    if (hasEnough) this.check();
  }

  check(): void {
    for (const queue of this.queues) queue.cancelPollOf(this);
    this.host.renewals.request(this);
  }

  waitRenewed({ sentAt, admissions, outcome, askAgainIn }: QueueStatus): void {
    const isGone = outcome === 0;
    const holds = outcome > 0;
    if (this.state === 'over') {
      // An outcome of "still waiting" is older than the message that granted it, and renewed the ticket too.
      this.lease?.holdRenewed(sentAt, !isGone);
    } else {
      if (isGone) return this.rejoin();
      if (!this.isFresh(sentAt)) return this.check();
      this.leased(sentAt);
      if (holds) this.enter(outcome);
      else this.expectAdmissions(admissions - outcome);
    }
    // With no subscription, nothing would tell the next waiter that it was admitted too.
    this.schedulePoll(holds && !this.host.backend.subscriber.isListening ? 0 : askAgainIn);
  }

  /** No message announces that a lease has expired, so the first waiter of each queue asks at that time. */
  private schedulePoll(askAgainIn: number): void {
    if (!this.queues.some((queue) => queue.blocked > 0)) return;
    const { backend, terms, heartbeat } = this.host;
    backend.subscriber.open();
    // A rate's grant that is spent after this answer expires sooner than Redis said, but not within an interval.
    let delay = Math.min(askAgainIn, terms.interval || Infinity);
    if (!backend.subscriber.isListening) delay = Math.min(delay, POLL_MS);
    if (delay >= heartbeat.renewalPeriod) return;
    for (const queue of this.queues) queue.pollBy(now() + delay);
  }

  // Taking the grant

  private granted(fence: number, sentAt: number): void {
    this.state = 'granted';
    this.fence = fence;
    // Renew a late grant, because queueing again would add load.
    if (!this.isFresh(sentAt)) return this.check();
    this.leased(sentAt);
    this.enter(fence);
  }

  holdRenewed(sentAt: number, isKept: boolean): void {
    if (this.state === 'over') this.lease?.holdRenewed(sentAt, isKept);
    else if (isKept) this.granted(this.fence, sentAt);
    else this.rejoin();
  }

  private enter(fence: number): void {
    const { handoverEndsAt } = this.host.backend;
    if (handoverEndsAt > 0 && now() < handoverEndsAt) return this.waitForHandover(fence, handoverEndsAt);
    const { host, queues, keys, ticket, weight, leasedAt } = this;
    const lease = new Lease(host, { queues, keys, ticket, weight, leasedAt, fence });
    const { guard } = lease;
    this.lease = lease;
    guard.follow(this.watch?.signal);
    queues.forEach((queue, index) => tracer?.held(guard, queue, this.parts[index] ?? guard));
    this.end();
    this.grant(guard);
    lease.checkExpiry();
  }

  /** Just after a Sentinel failover, the old primary may still have a holder. */
  private waitForHandover(fence: number, endsAt: number): void {
    if (this.nowOrNever) return this.abort(this.nowOrNever.busyError);
    this.state = 'granted';
    this.fence = fence;
    this.retryAt(endsAt, () => this.check());
  }

  // The ticket's own lease

  /** Silence is counted in beats and not in time, so that a stall of this process is not blamed on Redis. */
  beat(isRenewalDue: boolean): void {
    const { heartbeat, renewals, leaseMs } = this.host;
    if (isRenewalDue) renewals.request(this);
    const silence = this.silentBeats * heartbeat.period;
    this.silentBeats++;
    if (silence >= leaseMs) this.giveUp(leaseMs);
  }

  renewalFailed(error: unknown): void {
    if (this.state === 'over') return this.lease?.renewalFailed(error);
    const { backend } = this.host;
    this.lastFailure = error;
    if (backend.driver.hasEnded()) return this.unreachable(error);
    if (!backend.isSlotMoving(error)) return;
    this.silentBeats = 0;
    this.schedulePoll(RETRY_AFTER_MS);
  }

  /** Whether enough is left of a lease that was requested at `sentAt` to start work under it. */
  private isFresh(sentAt: number): boolean {
    return now() - sentAt < this.host.leaseMs / 2;
  }

  private leased(sentAt: number): void {
    this.leasedAt = Math.max(this.leasedAt, sentAt);
    this.silentBeats = 0;
    this.lastFailure = undefined;
  }

  private retryAt(time: number, step: () => void): void {
    this.retry?.clear();
    this.retry = new Alarm(step).set(time);
  }

  // Ending

  /** A `TimeoutError` means "busy". While the client is disconnected that is unknown, so it is a `BackendError`. */
  override abort(error: unknown): void {
    const { backend, identity } = this.host;
    const isOwnTimeout = error instanceof TimeoutError && !this.watch?.signal?.aborted;
    const isDown = isOwnTimeout && this.ifBusy === 'wait' && !backend.driver.isReady();
    super.abort(isDown ? backendError(identity.label, error, 'the client is not connected') : error);
  }

  override fail(error: unknown): void {
    if (this.state === 'over') return;
    if (this.watch?.signal?.aborted) countAsAbort(error);
    this.nowOrNever?.stopwatch?.rejected(rejectReasonOf(error));
    super.fail(error);
    if (this.ticket) void this.host.releases.leave(this.keys, this.ticket);
    this.end();
  }

  private giveUp(silentMs: number): void {
    this.unreachable(this.lastFailure ?? noAnswer(silentMs));
  }

  private unreachable(cause: unknown): void {
    this.abort(backendError(this.host.identity.label, cause));
  }

  private end(): void {
    const { host } = this;
    this.state = 'over';
    if (this.ifBusy === 'wait') host.queueLength--;
    if (this.isBlocked) {
      host.backend.subscriber.listeners.delete(this.ticket);
      for (const queue of this.queues) queue.blocked--;
    }
    this.nowOrNever?.deadline.clear();
    this.retry?.clear();
    if (this.membership) host.heartbeat.delete(this.membership);
    // A lease goes on using the queues.
    if (!this.lease) host.stopUsing(this.queues);
    host.activity.end('claim');
  }
}
