import { Alarm, now } from '../core/clock.js';
import { append, type Linked, type List, unlink } from '../core/list.js';
import type { Backend } from './backend.js';
import { RENEW } from './scripts.js';

const RENEWALS_PER_LEASE = 4;
/** A renewal is also the poll that makes up for a lost message, so a long lease must not make it rare. */
const LONGEST_RENEWAL_MS = 2500;
const LONGEST_BEAT_MS = 500;
/** Keeps one script from holding up the server. */
const TICKETS_PER_SCRIPT = 500;

export interface Renewable {
  readonly keys: string[];
  readonly ticket: string;
  /** Whether it waits or holds, and the server is known to have its ticket. */
  readonly isRenewable: boolean;
  readonly isWaiting: boolean;
  beat(): void;
  /** `state` is a fence if the ticket holds, 0 if it waits, and -1 if it is gone. */
  renewed(sentAt: number, state: number, untilExpiry: number): void;
  renewalFailed(error: unknown): void;
}

export interface Membership<R> extends Linked<Membership<R>> {
  readonly member: R;
}

/** The one timer of a busy primitive. Every few beats it renews holders and waiters alike, in batches. */
export class Heartbeat<R extends Renewable> {
  /** Milliseconds between beats, and between renewals. */
  readonly period: number;
  readonly renewalPeriod: number;
  private readonly list: List<Membership<R>> = { first: undefined, last: undefined };
  private renewAt = 0;
  private readonly due = new Set<R>();
  private readonly alarm = new Alarm(() => this.beat());

  constructor(
    private readonly backend: Backend,
    private readonly lease: number,
  ) {
    this.renewalPeriod = Math.min(lease / RENEWALS_PER_LEASE, LONGEST_RENEWAL_MS);
    this.period = this.renewalPeriod / Math.ceil(this.renewalPeriod / LONGEST_BEAT_MS);
  }

  add(member: R): Membership<R> {
    if (!this.list.first) {
      const time = now();
      this.alarm.set(time + this.period);
      this.renewAt = time + this.renewalPeriod;
    }
    const membership = { member, previous: undefined, next: undefined };
    append(this.list, membership);
    return membership;
  }

  delete(membership: Membership<R>): void {
    unlink(this.list, membership);
    if (!this.list.first) this.alarm.clear();
  }

  /** Oldest first. */
  members(): R[] {
    const members: R[] = [];
    for (let node = this.list.first; node; node = node.next) members.push(node.member);
    return members;
  }

  /** Renews `member` in a microtask, together with the others that are asked for until then. */
  renewSoon(member: R): void {
    if (this.due.size === 0) void Promise.resolve().then(() => this.renewDue());
    this.due.add(member);
  }

  private beat(): void {
    const time = now();
    this.alarm.set(time + this.period);
    // By the clock, since beats that each come late must not add up to a late renewal.
    const isDue = time > this.renewAt - this.period / 2;
    if (isDue) this.renewAt = time + this.renewalPeriod;
    for (const member of this.members()) {
      member.beat();
      if (isDue) this.renewSoon(member);
    }
  }

  private renewDue(): void {
    const batches = new Map<string, R[]>();
    for (const member of this.due) {
      if (!member.isRenewable) continue;
      const keys = JSON.stringify(member.keys);
      const batch = batches.get(keys);
      if (batch) batch.push(member);
      else batches.set(keys, [member]);
    }
    this.due.clear();
    for (const batch of batches.values()) {
      for (let start = 0; start < batch.length; start += TICKETS_PER_SCRIPT) {
        this.renew(batch.slice(start, start + TICKETS_PER_SCRIPT));
      }
    }
  }

  private renew(batch: R[]): void {
    const tickets = batch.map((member) => member.ticket);
    const sentAt = now();
    this.backend.run(
      RENEW,
      batch[0]!.keys,
      [String(this.lease), ...tickets],
      (reply) => {
        const [untilExpiry, ...states] = (reply as unknown[]).map(Number);
        let foundGrant = false;
        batch.forEach((member, index) => {
          // One that has queued again since has a new ticket, of which this says nothing.
          if (member.ticket !== tickets[index]) return;
          foundGrant ||= member.isWaiting && states[index]! > 0;
          member.renewed(sentAt, states[index]!, untilExpiry!);
        });
        if (foundGrant) this.backend.inbox.missed();
      },
      (error) => batch.forEach((member) => member.renewalFailed(error)),
    );
  }
}
