// When one key may send, as far as its server has a say: the pause after a refusal, and the learned quotas.
import { now } from '../core/clock.js';
import type { Pacer } from '../limits/admission.js';
import { backOffDelay } from './back-off.js';
import type { FetchTicket } from './fetch-ticket.js';
import { isFromCache, readQuotas } from './headers.js';
import { LearnedQuotas } from './learned-quotas.js';
import type { Refusal } from './refusal.js';

/** Keeps apart the retries that one pause has lined up. */
const RETRY_GAP_MS = 10;

export class KeyPacer implements Pacer<FetchTicket> {
  pausedUntil = 0;
  readonly #maxRetryAfter: number;
  /** Made for the key's first request under `'auto'`. */
  #quotas: LearnedQuotas | undefined;
  /** When the present stop ends. A stop is any run of pauses and used-up quotas with no request sent in between. */
  #stopEndsAt = 0;
  /** The latest that the present stop may end: `maxRetryAfter` after it began. */
  #stopDeadline = Infinity;
  #nextRetryAt = 0;
  /** How many 429s in a row have named no time. */
  #backOffs = 0;

  constructor(maxRetryAfter: number) {
    this.#maxRetryAfter = maxRetryAfter;
  }

  readyAt(ticket: FetchTicket, time: number): number {
    const cost = ticket.quotaCost;
    const resetAt = (cost && this.#quotas?.resetFor(cost)) ?? 0;
    const probeAt = (cost && this.#quotas?.probeAt(cost)) ?? 0;
    return Math.max(
      this.#stopUntil(Math.max(this.pausedUntil, resetAt), time),
      probeAt,
      ticket.isRetry ? this.#nextRetryAt : 0,
    );
  }

  isStopped(time: number): boolean {
    return time < this.#stopEndsAt;
  }

  reserve(ticket: FetchTicket): void {
    if (ticket.isRetry) this.#nextRetryAt = now() + RETRY_GAP_MS;
    const cost = ticket.quotaCost;
    if (!cost) return;
    this.#quotas ??= new LearnedQuotas();
    ticket.flight = this.#quotas.reserve(cost, now());
  }

  unreserve(ticket: FetchTicket): void {
    if (ticket.isRetry) this.#nextRetryAt = 0;
    if (ticket.flight) this.#quotas?.cancel(ticket.flight);
    ticket.flight = undefined;
  }

  start(ticket: FetchTicket, time: number): void {
    if (ticket.flight) ticket.flight.sentAt = time;
    this.#stopDeadline = Infinity;
  }

  idleAt(): number {
    return Math.max(this.pausedUntil, this.#quotas?.keepUntil(this.#maxRetryAfter) ?? 0);
  }

  /** Never shortens a pause. */
  pauseFor(ms: number, time: number): void {
    if (time >= this.#stopEndsAt) this.#stopDeadline = Infinity;
    this.pausedUntil = Math.max(this.pausedUntil, this.#stopUntil(time + ms, time));
  }

  /** Ends an attempt, which has no response if it failed. Returns true if that pauses the key for a back-off. */
  land(
    ticket: FetchTicket,
    time: number,
    response: Response | undefined,
    refusal: Refusal | undefined,
  ): boolean {
    const backsOff = this.#learn(ticket, time, response, refusal);
    if (refusal?.wait) this.pauseFor(refusal.wait, time);
    else if (backsOff) this.pauseFor(backOffDelay(this.#backOffs), time);
    return backsOff;
  }

  /** Makes the next back-off twice as long, unless a success comes first. */
  doubleBackOff(): void {
    this.#backOffs++;
  }

  /** Tells `'auto'` how an attempt ended. Returns true if the key should back off. */
  #learn(
    ticket: FetchTicket,
    time: number,
    response: Response | undefined,
    refusal: Refusal | undefined,
  ): boolean {
    const { flight } = ticket;
    if (!flight || !this.#quotas) return false;
    if (!response || isFromCache(response.headers)) {
      this.#quotas.lose(flight);
      return false;
    }
    const isRateLimited = refusal?.isRateLimit ?? false;
    this.#quotas.land(flight, time, response.status, isRateLimited, readQuotas(response.headers));
    // It was sent before the pause ended, so the pause already covers whatever it met.
    if (flight.sentAt < this.pausedUntil) return false;
    if (!refusal && response.status < 400) this.#backOffs = 0;
    return isRateLimited && refusal?.wait === 0;
  }

  /** Stops the key until `until`, or until the stop's deadline if that is sooner. Gives the time that applies. */
  #stopUntil(until: number, time: number): number {
    if (until > time) this.#stopDeadline = Math.min(this.#stopDeadline, time + this.#maxRetryAfter);
    this.#stopEndsAt = Math.min(until, this.#stopDeadline);
    return this.#stopEndsAt;
  }
}
