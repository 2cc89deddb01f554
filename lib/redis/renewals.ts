// Renews leases in as few scripts as the hash slots allow. A waiter needs all its keys in one script, to
// learn whether it holds. A holder does not, so holders of different keys share one.
import { now } from '../core/clock.js';
import type { Backend } from './backend.js';
import { addToGroup, BATCH_SIZE, batchesOf } from './batches.js';
import { hashTagOf } from './layout.js';
import { KEEP, RENEW } from './scripts.js';

/**
 * While a slot migrates, a script on several of its keys is refused, and ioredis takes 1.6 s to say so. That
 * would cost short leases, so on a cluster up to this many keys have a script each.
 */
const KEYS_RENEWED_APART = 64;

/** How a waiter's ticket stood on the server. */
export interface QueueStatus {
  /** When the question was sent, and the waiter's `admissions` then. */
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

/** One key of a holder. `unanswered` counts down over all of them. */
interface HeldKey {
  readonly key: string;
  readonly holder: Renewable;
  readonly ticket: string;
  readonly progress: { unanswered: number };
}

export class Renewals {
  private readonly due = new Set<Renewable>();

  constructor(
    private readonly backend: Backend,
    private readonly leaseMs: number,
    private readonly interval: number,
  ) {}

  /** Renews `member` in a microtask, together with the others that are asked for until then. */
  request(member: Renewable): void {
    if (this.due.size === 0) void Promise.resolve().then(() => this.sendDue());
    this.due.add(member);
  }

  private sendDue(): void {
    const waitersByKeys = new Map<string, RenewableWaiter[]>();
    const heldBySlot = new Map<string, HeldKey[]>();
    for (const member of this.due) {
      if (!member.renewsAs) continue;
      const { keys, ticket } = member;
      if (isWaiter(member)) {
        addToGroup(waitersByKeys, JSON.stringify(keys), member);
      } else {
        const progress = { unanswered: keys.length };
        for (const key of keys)
          addToGroup(heldBySlot, hashTagOf(key), { key, holder: member, ticket, progress });
      }
    }
    this.due.clear();
    const sentAt = now();
    for (const held of heldBySlot.values()) {
      if (this.backend.driver.isCluster && held.length <= KEYS_RENEWED_APART) this.keepApart(held, sentAt);
      else for (const batch of batchesOf(held)) this.keep(batch, sentAt);
    }
    for (const waiters of waitersByKeys.values()) {
      const size = Math.ceil(BATCH_SIZE / waiters[0]!.keys.length);
      for (const batch of batchesOf(waiters, size)) this.renew(batch, sentAt);
    }
  }

  private keepApart(held: HeldKey[], sentAt: number): void {
    const byKey = new Map<string, HeldKey[]>();
    for (const entry of held) addToGroup(byKey, entry.key, entry);
    for (const batch of byKey.values()) this.keep(batch, sentAt);
  }

  private keep(batch: HeldKey[], sentAt: number): void {
    const keys = batch.map(({ key }) => key);
    this.backend.run(
      KEEP,
      keys,
      [String(this.leaseMs + this.interval), ...batch.map(({ ticket }) => ticket)],
      (reply) =>
        batch.forEach(({ holder, ticket, progress }, index) => {
          if (holder.ticket !== ticket) return;
          if (Number((reply as unknown[])[index]) === 0) holder.holdRenewed(sentAt, false);
          else if (--progress.unanswered === 0) holder.holdRenewed(sentAt, true);
        }),
      (error) => {
        const spansKeys = keys.some((key) => key !== keys[0]);
        if (spansKeys && this.backend.isSlotMoving(error)) this.keepApart(batch, sentAt);
        else for (const { holder } of batch) holder.renewalFailed(error);
      },
    );
  }

  private renew(batch: RenewableWaiter[], sentAt: number): void {
    const asked = batch.map((waiter) => ({ waiter, ticket: waiter.ticket, admissions: waiter.admissions }));
    this.backend.run(
      RENEW,
      batch[0]!.keys,
      [String(this.leaseMs), ...asked.map(({ ticket }) => ticket)],
      (reply) => {
        const [askAgainIn, ...outcomes] = (reply as unknown[]).map(Number) as [number, ...number[]];
        let foundGrant = false;
        asked.forEach(({ waiter, ticket, admissions }, index) => {
          // One that has queued again since has a new ticket, of which this says nothing.
          if (waiter.ticket !== ticket) return;
          const outcome = outcomes[index]!;
          // A waiter for several keys always has to ask, so that is no sign of a lost message.
          foundGrant ||= isWaiter(waiter) && outcome > 0 && waiter.admissions === 0;
          waiter.waitRenewed({ sentAt, admissions, outcome, askAgainIn });
        });
        if (foundGrant) this.backend.subscriber.missedMessage();
      },
      (error) => batch.forEach((waiter) => waiter.renewalFailed(error)),
    );
  }
}
