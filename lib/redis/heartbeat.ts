import { Alarm, now } from '../core/clock.js';
import { append, type Linked, type List, unlink } from '../core/list.js';

const RENEWALS_PER_LEASE = 4;
/** A renewal also finds a grant whose message was lost, so a long lease must not make renewals rare. */
const LONGEST_RENEWAL_MS = 2500;
const LONGEST_BEAT_MS = 500;

export interface Beating {
  beat(isRenewalDue: boolean): void;
}

export interface Membership extends Linked<Membership> {
  readonly member: Beating;
}

/** The one timer of a busy primitive. Every few beats, all its holders and waiters are due for renewal. */
export class Heartbeat {
  /** Milliseconds between beats. */
  readonly period: number;
  /** Milliseconds between renewals. */
  readonly renewalPeriod: number;
  private readonly list: List<Membership> = { first: undefined, last: undefined };
  private renewAt = 0;
  private readonly alarm = new Alarm(() => this.beat());

  constructor(leaseMs: number) {
    this.renewalPeriod = Math.min(leaseMs / RENEWALS_PER_LEASE, LONGEST_RENEWAL_MS);
    this.period = this.renewalPeriod / Math.ceil(this.renewalPeriod / LONGEST_BEAT_MS);
  }

  add(member: Beating): Membership {
    if (!this.list.first) {
      const time = now();
      this.alarm.set(time + this.period);
      this.renewAt = time + this.renewalPeriod;
    }
    const membership = { member, previous: undefined, next: undefined };
    append(this.list, membership);
    return membership;
  }

  delete(membership: Membership): void {
    unlink(this.list, membership);
    if (!this.list.first) this.alarm.clear();
  }

  /** A copy, oldest first. */
  members(): Beating[] {
    const members: Beating[] = [];
    for (let node = this.list.first; node; node = node.next) members.push(node.member);
    return members;
  }

  private beat(): void {
    const time = now();
    this.alarm.set(time + this.period);
    // Go by the clock, because several late beats must not add up to a late renewal.
    const isDue = time > this.renewAt - this.period / 2;
    if (isDue) this.renewAt = time + this.renewalPeriod;
    for (const member of this.members()) member.beat(isDue);
  }
}
