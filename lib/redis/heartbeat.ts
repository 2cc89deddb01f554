import { Alarm, now } from '../core/clock.js';
import type { Backend } from './backend.js';
import { RENEW } from './scripts.js';

const BEATS_PER_LEASE = 4;
/** A beat is also the poll that makes up for a lost message, so a long lease must not make it rare. */
const LONGEST_PERIOD_MS = 2500;
/** Keeps one script from holding up the server. */
const TICKETS_PER_SCRIPT = 500;

export interface Renewable {
  readonly keys: string[];
  readonly ticket: string;
  readonly state: 'waiting' | 'holding' | 'over';
  readonly joined: boolean;
  beat(): void;
  /** `state` is a fence if the ticket holds, 0 if it waits, and -1 if it is gone. */
  renewed(sentAt: number, state: number, untilExpiry: number): void;
  renewalFailed(error: unknown): void;
}

/** Renews the tickets of one primitive, holders and waiters alike, on one timer and in batches. */
export class Heartbeat<R extends Renewable> {
  readonly period: number;
  readonly members = new Set<R>();
  private readonly due = new Set<R>();
  private readonly alarm = new Alarm(() => this.beat());

  constructor(
    private readonly backend: Backend,
    private readonly lease: number,
  ) {
    this.period = Math.min(lease / BEATS_PER_LEASE, LONGEST_PERIOD_MS);
  }

  add(member: R): void {
    if (this.members.size === 0) this.alarm.set(now() + this.period);
    this.members.add(member);
  }

  delete(member: R): void {
    if (this.members.delete(member) && this.members.size === 0) this.alarm.clear();
  }

  /** Renews `member` in a microtask, together with the others that are asked for until then. */
  renewSoon(member: R): void {
    if (this.due.size === 0) void Promise.resolve().then(() => this.renewDue());
    this.due.add(member);
  }

  private beat(): void {
    this.alarm.set(now() + this.period);
    for (const member of [...this.members]) {
      member.beat();
      this.renewSoon(member);
    }
  }

  private renewDue(): void {
    const batches = new Map<string, R[]>();
    for (const member of this.due) {
      if (!member.joined || member.state === 'over') continue;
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
    this.backend.run(RENEW, batch[0]!.keys, [String(this.lease), ...tickets]).then(
      (reply) => {
        const [untilExpiry, ...states] = (reply as unknown[]).map(Number);
        let foundGrant = false;
        batch.forEach((member, index) => {
          // One that has queued again since has a new ticket, of which this says nothing.
          if (member.ticket !== tickets[index]) return;
          foundGrant ||= member.state === 'waiting' && states[index]! > 0;
          member.renewed(sentAt, states[index]!, untilExpiry!);
        });
        if (foundGrant) this.backend.inbox.missed();
      },
      (error) => batch.forEach((member) => member.renewalFailed(error)),
    );
  }
}
