// Renews the tickets of holders and waiters. A waiter's renewal also finds out whether its turn has come.
import { now } from '../core/clock.js';
import type { Backend } from './backend.js';
import { BATCH_SIZE } from './batcher.js';
import { addToGroup, chunksOf } from './groups.js';

/** What Redis said about a waiter's ticket. */
export interface QueueStatus {
  /** When the renewal was sent, and the waiter's `admissions` at that time. */
  readonly sentAt: number;
  readonly admissions: number;
  /** A fence if it holds, 0 if it is gone, and otherwise minus the number of queues that it waits in. */
  readonly outcome: number;
  /** Milliseconds until a lease ends that may let it in. */
  readonly askAgainIn: number;
}

export interface Renewable {
  readonly keys: string[];
  readonly ticket: string;
  /** Undefined while Redis may not have its ticket yet, and once it has ended. */
  readonly renewsAs: 'waiter' | 'holder' | undefined;
  holdRenewed(sentAt: number, isKept: boolean): void;
  renewalFailed(error: unknown): void;
}

export interface RenewableWaiter extends Renewable {
  /** How many messages have said that one of its queues admitted it. */
  readonly admissions: number;
  waitRenewed(status: QueueStatus): void;
}

function isWaiter(member: Renewable): member is RenewableWaiter {
  return member.renewsAs === 'waiter';
}

export class Renewals {
  private due = new Set<Renewable>();

  constructor(
    private readonly backend: Backend,
    private readonly leaseMs: number,
    private readonly interval: number,
  ) {}

  /** Renews `member` in a microtask, once, together with all others that are requested until then. */
  request(member: Renewable): void {
    if (this.due.size === 0) void Promise.resolve().then(() => this.sendDue());
    this.due.add(member);
  }

  private sendDue(): void {
    const sentAt = now();
    // Waiters for the same keys share a call, so that Redis sweeps those queues only once.
    const waitersByKeys = new Map<string, RenewableWaiter[]>();
    for (const member of this.due) {
      if (isWaiter(member)) addToGroup(waitersByKeys, JSON.stringify(member.keys), member);
      else if (member.renewsAs === 'holder') this.renewHolder(member, sentAt);
    }
    this.due = new Set();
    for (const waiters of waitersByKeys.values()) {
      const { keys } = waiters[0]!;
      const chunkSize = Math.max(Math.floor(BATCH_SIZE / keys.length), 1);
      for (const chunk of chunksOf(waiters, chunkSize)) this.renewWaiters(keys, chunk, sentAt);
    }
  }

  /** Each key is a call of its own, because the keys of a migrating slot may be on two nodes. */
  private renewHolder(holder: Renewable, sentAt: number): void {
    const { keys, ticket } = holder;
    const args = [ticket, String(this.leaseMs + this.interval)];
    let keysLeft = keys.length;
    const onReply = (reply: unknown): void => {
      // A claim that has queued again since has a new ticket, and this answer says nothing about that.
      if (holder.ticket !== ticket) return;
      if (Number(reply) === 0) return holder.holdRenewed(sentAt, false);
      keysLeft--;
      if (keysLeft === 0) holder.holdRenewed(sentAt, true);
    };
    const onFailure = (error: unknown): void => holder.renewalFailed(error);
    for (const key of keys) {
      this.backend.batcher.submit({ operation: 'KEEP', keys: [key], args, onReply, onFailure });
    }
  }

  private renewWaiters(keys: string[], waiters: RenewableWaiter[], sentAt: number): void {
    const asked = waiters.map((waiter) => ({ waiter, ticket: waiter.ticket, admissions: waiter.admissions }));
    const onReply = (reply: unknown): void => {
      const [askAgainIn, ...outcomes] = (reply as unknown[]).map(Number) as [number, ...number[]];
      let missedMessage = false;
      asked.forEach(({ waiter, ticket, admissions }, index) => {
        if (waiter.ticket !== ticket) return;
        const outcome = outcomes[index]!;
        // A waiter for several keys asks even after its messages, so only one that got none has missed any.
        if (outcome > 0 && isWaiter(waiter) && waiter.admissions === 0) missedMessage = true;
        waiter.waitRenewed({ sentAt, admissions, outcome, askAgainIn });
      });
      if (missedMessage) this.backend.subscriber.missedMessage();
    };
    this.backend.batcher.submit({
      operation: 'RENEW',
      keys,
      args: [String(this.leaseMs), ...asked.map(({ ticket }) => ticket)],
      tickets: asked.length,
      onReply,
      onFailure: (error) => waiters.forEach((waiter) => waiter.renewalFailed(error)),
    });
  }
}
