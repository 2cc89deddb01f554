// What happens to a rate's grant once it is used. Redis is told in a later turn of the event loop, because the
// interval must start after the caller has acted on the grant.
import { now } from '../core/clock.js';
import { sleep } from '../core/sleep.js';
import type { Backend } from './backend.js';
import { BATCH_SIZE } from './batcher.js';
import { addToGroup, chunksOf } from './groups.js';
import type { Terms } from './layout.js';
import type { Releases } from './releases.js';

/** Redis adds up costs as doubles. A cost above the limit is cut down to this, so that the sum stays exact. */
const HIGHEST_COST = 2 ** 40;

interface SpendingHost {
  readonly backend: Backend;
  readonly terms: Terms;
  readonly releases: Releases;
}

/** A grant that counts in a rate. */
export interface SpentGrant {
  readonly key: string;
  /**
   * A ticket's weight is part of its name, so a new cost is a new ticket. Redis has one of these, oldest first.
   * Each change names them all, so changes may be resent or arrive out of order, and the latest still wins.
   */
  tickets: string[];
  /** For a grant that never joined: its marker on Redis, and when its interval ends. */
  readonly backdated?: { readonly marker: string; readonly endsAt: number };
}

export class Spending {
  /** While something is waiting to be sent, resolves when it has been sent. */
  sent: Promise<void> | undefined = undefined;
  private ticketsByKey = new Map<string, string[]>();
  private newCosts = new Map<SpentGrant, number>();

  constructor(private readonly host: SpendingHost) {}

  /** Makes the grant count for one interval. */
  spend(key: string, ticket: string): SpentGrant {
    addToGroup(this.ticketsByKey, key, ticket);
    this.sendLater();
    return { key, tickets: [ticket] };
  }

  /** A grant that counts nothing yet, and whose interval began `age` milliseconds ago. */
  backdate(key: string, age: number): SpentGrant {
    const endsAt = now() - age + this.host.terms.interval;
    return { key, tickets: [], backdated: { marker: this.newTicket(0), endsAt } };
  }

  /** Changes what the grant counts for the rest of its interval. */
  setCost(grant: SpentGrant, cost: number): void {
    // A ticket with any other weight would break the scripts of every process that shares the rate.
    if (!Number.isInteger(cost) || cost < 0) return;
    this.newCosts.set(grant, Math.min(cost, Math.max(HIGHEST_COST, this.host.terms.limit + 1)));
    this.sendLater();
  }

  private sendLater(): void {
    this.sent ??= sleep(0).then(() => this.send());
  }

  private send(): void {
    this.sent = undefined;
    for (const [key, tickets] of this.ticketsByKey) {
      for (const chunk of chunksOf(tickets, BATCH_SIZE)) void this.host.releases.send('SPEND', [key], chunk);
    }
    for (const [grant, cost] of this.newCosts) this.sendCost(grant, cost);
    // New maps, as in `Batcher.flush`.
    this.ticketsByKey = new Map();
    this.newCosts = new Map();
  }

  private sendCost(grant: SpentGrant, cost: number): void {
    const { key, tickets: replaced, backdated } = grant;
    const msLeft = backdated ? Math.ceil(backdated.endsAt - now()) : 0;
    if (backdated && msLeft <= 0) return;
    const ticket = this.newTicket(cost);
    grant.tickets = [...replaced, ticket];
    const args = [ticket, backdated?.marker ?? '', String(msLeft), ...replaced];
    void this.host.releases.send('SET_COST', [key], args, () => {
      const index = grant.tickets.indexOf(ticket);
      if (index > 0) grant.tickets = grant.tickets.slice(index);
    });
  }

  private newTicket(weight: number): string {
    return this.host.backend.subscriber.newTicket(weight, this.host.terms);
  }
}
