import { type Cost, Ticket } from '../limits/admission.js';
import type { BodySlot } from './body-relay.js';
import type { QuotaUse } from './learned-quotas.js';

/** How long the scheduler's timer outlasts an unread body's, which may ring early and be set again. */
const TIMER_MARGIN_MS = 1000;

/** One attempt of one request: first its place in line, then its slot. */
export class FetchTicket extends Ticket implements QuotaUse, BodySlot {
  sentAt = 0;
  serial = 0;
  readonly #scheduler: { keepAliveUntil(time: number): void };

  constructor(
    scheduler: { keepAliveUntil(time: number): void },
    cost: Cost,
    readonly isRetry: boolean,
  ) {
    super(1, cost);
    this.#scheduler = scheduler;
  }

  get tokens(): number {
    return this.autoCost ?? 1;
  }

  expectRelease(deadline: number): void {
    this.#scheduler.keepAliveUntil(deadline + TIMER_MARGIN_MS);
  }
}
