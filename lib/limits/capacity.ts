// The accounts of one scheduler: which slots are in use, and what the local rates have counted. A ticket draws on
// the shared limits, which are kept here, and on those of its key. Whose turn it is does not matter here.
import { now } from '../core/clock.js';
import { checkCostCount } from './cost.js';
import type { KeyQueue } from './key-queue.js';
import { LocalRates } from './local-rates.js';
import type { Limits } from './policy.js';
import type { LoggedStart } from './rate-window.js';
import type { Ticket } from './ticket.js';
import { checkWeight } from './weight-cap.js';

export class Capacity {
  /** The shared cap. */
  concurrency: number;
  readonly sharedRates: LocalRates;
  /** The shared slots that are taken or reserved. */
  #usedSlots = 0;

  /** @param isTimed False if there are only caps. Then the clock is never read, which is much of a call's cost. */
  constructor(
    shared: Limits,
    readonly isTimed: boolean,
  ) {
    this.concurrency = shared.concurrency;
    this.sharedRates = new LocalRates(shared);
  }

  time(): number {
    return this.isTimed ? now() : 0;
  }

  /** Throws if `ticket` could never start, even with nothing else running. */
  checkFits({ key, payload: weight, cost }: Ticket): void {
    checkWeight(weight, Math.min(this.concurrency, key.limits.concurrency));
    if (cost === undefined) return;
    checkCostCount(cost, key.limits.rateCount);
    this.sharedRates.checkFits(cost);
    key.rates.checkFits(cost);
  }

  /** At most `time` if the shared limits allow `ticket` now. Otherwise when to look again, or `Infinity`. */
  sharedReadyAt(ticket: Ticket, time: number): number {
    if (this.#usedSlots + ticket.payload > this.concurrency) return Infinity;
    return this.sharedRates.readyAt(ticket.cost, time);
  }

  /** Whether the shared limits and those of its key allow `ticket` now. */
  allows(ticket: Ticket): boolean {
    const time = this.time();
    return ticket.key.readyAt(ticket, time) <= time && this.sharedReadyAt(ticket, time) <= time;
  }

  hasSpreadRate(key: KeyQueue<Ticket>): boolean {
    return [...this.sharedRates.windows, ...key.rates.windows].some((window) => window.rate.spread);
  }

  /** How many more slots the tickets of `key` could take. */
  freeSlots(key: KeyQueue<Ticket>): number {
    return Math.min(this.concurrency - this.#usedSlots, key.limits.concurrency - key.usedSlots);
  }

  /** Takes the slots of a ticket that is granted or asking, and sets aside its share of the rates. */
  reserve(ticket: Ticket): void {
    const { key, cost, payload: weight } = ticket;
    this.#usedSlots += weight;
    key.usedSlots += weight;
    if (!this.isTimed) return;
    this.sharedRates.reserve(cost, ticket.state === 'granted');
    ticket.keyRates = key.rates;
    key.rates.reserve(cost, ticket.state === 'granted');
    key.pacer?.reserve?.(ticket);
  }

  /** Undoes `reserve`. A ticket that has started stays in the rates. */
  free(ticket: Ticket): void {
    const { key, payload: weight } = ticket;
    this.#usedSlots -= weight;
    key.usedSlots -= weight;
    if (ticket.state === 'started' || !this.isTimed) return;
    this.#unreserveRates(ticket);
    key.pacer?.unreserve?.(ticket);
  }

  /** Makes the rates count `ticket` from now on, in place of its reservation if it is granted. */
  record(ticket: Ticket, starts?: LoggedStart[]): void {
    const { key, cost } = ticket;
    const time = now();
    const isReserved = ticket.state === 'granted';
    if (isReserved) this.#unreserveRates(ticket);
    this.sharedRates.record(cost, time, starts);
    (isReserved ? ticket.keyRates : key.rates).record(cost, time, starts);
    key.pacer?.start?.(ticket, time);
  }

  #unreserveRates({ keyRates, cost, state }: Ticket): void {
    this.sharedRates.unreserve(cost, state === 'granted');
    keyRates.unreserve(cost, state === 'granted');
  }
}
