// When one key may send, as far as its server has a say: a pause after a refusal, and the learned quotas.
import { now } from '../core/clock.js';
import type { Pacer } from '../limits/admission.js';
import { backoff } from './back-off.js';
import type { FetchTicket } from './fetch-ticket.js';
import { readQuotas, readRetryAfter } from './headers.js';
import type { LearnedQuotas } from './learned-quotas.js';

/** Keeps apart the retries that one pause has lined up. */
const RETRY_GAP_MS = 10;

export class KeyPacer implements Pacer<FetchTicket> {
  pausedUntil = 0;
  readonly #longestStop: number;
  readonly #quotas: LearnedQuotas | undefined;
  /** However the server's pauses and resets overlap, the stop in progress ends by then. */
  #askAt = Infinity;
  /** When the stop that was last seen ends. */
  #openAt = 0;
  #nextRetryAt = 0;
  #bareRefusals = 0;

  constructor(longestStop: number, quotas: LearnedQuotas | undefined) {
    this.#longestStop = longestStop;
    this.#quotas = quotas;
  }

  readyAt(ticket: FetchTicket, time: number): number {
    return Math.max(
      this.#stopUntil(Math.max(this.pausedUntil, this.#quotas?.resetFor(ticket) ?? 0), time),
      this.#quotas?.probeAt(ticket, time) ?? 0,
      ticket.isRetry ? this.#nextRetryAt : 0,
    );
  }

  reserve(ticket: FetchTicket): void {
    if (ticket.isRetry) this.#nextRetryAt = now() + RETRY_GAP_MS;
    this.#quotas?.reserve(ticket, 1, now());
  }

  unreserve(ticket: FetchTicket): void {
    if (ticket.isRetry) this.#nextRetryAt = 0;
    this.#quotas?.reserve(ticket, -1, now());
  }

  start(ticket: FetchTicket, time: number): void {
    ticket.sentAt = time;
    this.#askAt = Infinity;
  }

  idleAt(): number {
    return Math.max(this.pausedUntil, this.#quotas?.keepUntil(this.#longestStop) ?? 0);
  }

  /** Never shortens a pause. */
  pauseFor(ms: number, time: number): void {
    if (time >= this.#openAt) this.#askAt = Infinity;
    this.pausedUntil = Math.max(this.pausedUntil, this.#stopUntil(time + ms, time));
  }

  /**
   * Ends an attempt, with its response unless it failed. For a refusal, gives the milliseconds that the server
   * asks for, which are 0 if it does not say. Otherwise gives undefined.
   */
  land(ticket: FetchTicket, time: number, response?: Response): number | undefined {
    const status = response?.status;
    const mayRefuse = [403, 429, 503, 529].includes(status!);
    const announced = response && (mayRefuse || this.#quotas) ? readQuotas(response.headers) : [];
    // Requests that were in flight together make one refusal in a row, not many.
    const isNews = ticket.sentAt >= this.pausedUntil;
    this.#quotas?.land(ticket, time, status, announced);
    if (isNews && status! < 400) this.#bareRefusals = 0;
    if (!mayRefuse) return undefined;

    let hint = readRetryAfter(response!.headers);
    if (!(hint >= 0)) {
      if (status === 403 && !announced.some(({ left }) => left < 1)) return undefined;
      hint = 0;
      for (const { left, resetIn } of announced) if (left < 1 && resetIn > hint) hint = resetIn;
    }
    if (hint) this.pauseFor(hint, time);
    else if (this.#quotas && status === 429 && isNews) this.pauseFor(backoff(this.#bareRefusals++), time);
    return hint;
  }

  #stopUntil(openAt: number, time: number): number {
    if (openAt > time) this.#askAt = Math.min(this.#askAt, time + this.#longestStop);
    return (this.#openAt = Math.min(openAt, this.#askAt));
  }
}
