// One hold on Redis, from its grant to its release.
//
//   State      What happens                                            Next state
//   held       The heartbeat renews it                                 lost, released
//   lost       Its guard has aborted. Redis may still have its ticket  released
//   released   Its ticket has been given back, or spent in a rate
//
// Redis counts a lease from when the script runs. This side counts from when the command was sent, less a
// margin. So a holder always gives up before Redis lets another in, however late a reply is.
import { Alarm, now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import { tracer } from '../core/trace.js';
import type { Activity } from './activity.js';
import type { Backend } from './backend.js';
import { LeaseLostError } from './errors.js';
import { type GuardedLease, LeaseGuard } from './guard.js';
import type { Beating, Heartbeat, Membership } from './heartbeat.js';
import type { KeyQueue } from './key-queue.js';
import type { Terms } from './layout.js';
import type { Releases } from './releases.js';
import type { Renewable, Renewals } from './renewals.js';
import type { Spending, SpentGrant } from './spending.js';

/** The part of a lease that a holder relies on. The rest allows for late timers and clocks that drift. */
export const TRUSTED_SHARE = 0.9;

/** For this part of a lease, a holder waits for the answer to one renewal before it sends another. */
const PATIENT_SHARE = 1 / 8;

/** What the leases of one primitive share. */
export interface LeaseHost {
  readonly identity: Identity;
  readonly backend: Backend;
  readonly terms: Terms;
  readonly leaseMs: number;
  readonly heartbeat: Heartbeat;
  readonly renewals: Renewals;
  readonly releases: Releases;
  readonly spending: Spending;
  readonly activity: Activity;
  /** One call no longer waits in these queues or holds their keys. */
  stopUsing(queues: readonly KeyQueue[]): void;
}

/** What Redis has granted to a claim. */
export interface Grant {
  readonly queues: readonly KeyQueue[];
  readonly keys: string[];
  readonly ticket: string;
  readonly weight: number;
  readonly fence: number;
  /** When the last command was sent that gave the ticket a new lease. */
  readonly leasedAt: number;
}

export class Lease implements Beating, Renewable, GuardedLease {
  readonly guard: LeaseGuard;
  private state: 'held' | 'lost' | 'released' = 'held';
  private leasedAt: number;
  /** When the renewal was requested that Redis has not answered yet, if there is one. */
  private renewingSince = -Infinity;
  /** The last error since Redis last renewed it. */
  private lastFailure: unknown = undefined;
  /** Kept, so that `signal.reason` is the same error before and after the abort event. */
  private expiryError: LeaseLostError | undefined = undefined;
  private expiryAlarm: Alarm | undefined = undefined;
  private readonly membership: Membership;

  constructor(
    private readonly host: LeaseHost,
    private readonly grant: Grant,
  ) {
    this.guard = new LeaseGuard(this, grant.fence);
    this.leasedAt = grant.leasedAt;
    this.membership = host.heartbeat.add(this);
    host.activity.begin('lease');
    for (const queue of grant.queues) queue.held += grant.weight;
  }

  get keys(): string[] {
    return this.grant.keys;
  }

  get ticket(): string {
    return this.grant.ticket;
  }

  get renewsAs(): 'holder' | undefined {
    return this.state === 'held' ? 'holder' : undefined;
  }

  private get expiresAt(): number {
    return this.leasedAt + this.host.leaseMs * TRUSTED_SHARE;
  }

  beat(isRenewalDue: boolean): void {
    if (isRenewalDue) this.renew();
    this.checkExpiry();
  }

  /** A long lease is renewed more often than it needs. If Redis is slow, those renewals must not pile up. */
  private renew(): void {
    const time = now();
    if (time - this.renewingSince < this.host.leaseMs * PATIENT_SHARE) return;
    this.renewingSince = time;
    this.host.renewals.request(this);
  }

  holdRenewed(sentAt: number, isKept: boolean): void {
    this.renewingSince = -Infinity;
    // An answer that comes after the lease has expired must not bring it back.
    this.checkExpiry();
    if (this.state !== 'held') return;
    if (!isKept) return this.lose(this.lostError('Redis no longer has it'));
    this.leasedAt = Math.max(this.leasedAt, sentAt);
    this.lastFailure = undefined;
  }

  renewalFailed(error: unknown): void {
    this.renewingSince = -Infinity;
    this.lastFailure = error;
  }

  expired(): LeaseLostError | undefined {
    if (this.state !== 'held' || now() < this.expiresAt) return undefined;
    this.expiryError ??= this.lostError('it was not renewed in time', this.lastFailure);
    return this.expiryError;
  }

  /** Loses the lease if it has expired, and sets an alarm if it may expire before the next beat. */
  checkExpiry(): void {
    if (this.state !== 'held' || this.expiresAt - now() >= 2 * this.host.heartbeat.period) return;
    const error = this.expired();
    if (error) return this.lose(error);
    this.expiryAlarm ??= new Alarm(() => this.checkExpiry());
    this.expiryAlarm.set(this.expiresAt);
  }

  /** Stops renewing. The ticket stays until it is released or expires, because the work may still be running. */
  close(cause: Error): void {
    if (this.state === 'held') this.lose(this.expired() ?? this.lostError('it was closed', cause));
  }

  release(): Promise<void> {
    const confirmed = this.host.releases.leave(this.keys, this.ticket, (wasLost) => {
      if (wasLost) this.guard.lose(this.lostError('Redis no longer had it'));
    });
    this.end();
    return confirmed;
  }

  spend(): SpentGrant {
    this.end();
    return this.host.spending.spend(this.keys[0]!, this.ticket);
  }

  private end(): void {
    if (this.state === 'held') this.stopHolding();
    this.state = 'released';
    for (const queue of this.grant.queues) tracer?.released(this.guard, queue);
    this.host.activity.end('lease');
  }

  private lose(error: LeaseLostError): void {
    this.stopHolding();
    this.state = 'lost';
    this.guard.lose(error);
  }

  private stopHolding(): void {
    const { queues, weight } = this.grant;
    for (const queue of queues) queue.held -= weight;
    this.expiryAlarm?.clear();
    this.host.heartbeat.delete(this.membership);
    this.host.stopUsing(queues);
  }

  private lostError(why: string, cause?: unknown): LeaseLostError {
    const message = `Lost the lease on ${this.host.identity.label}: ${why}`;
    return new LeaseLostError(message, cause === undefined ? undefined : { cause });
  }
}
