import type { AbortScope } from '../core/abort.js';
import { type Cost, Ticket } from '../limits/admission.js';
import type { BodyOwner } from './body-watch.js';
import type { Flight, QuotaCost } from './quota.js';
import type { TokenCost } from './types.js';

/** How long the scheduler's timer outlasts an unread body's, which may ring early and be set again. */
const TIMER_MARGIN_MS = 1000;

interface KeepAlive {
  keepAliveUntil(time: number): void;
}

/**
 * One attempt's place in line, and then its slot. It must not refer to the response: the connection refers to
 * the ticket, and an abandoned response must be garbage-collected.
 */
export class FetchTicket extends Ticket implements BodyOwner {
  readonly isRetry: boolean;
  /** Set while `'auto'` counts it. */
  flight: Flight | undefined;
  /** Aborts the request, if it was sent with a signal of ours. */
  connection: AbortScope | undefined;
  readonly #scheduler: KeepAlive;
  readonly #tokens: TokenCost | undefined;
  // The slot is freed when both are false. A body can arrive before the call has decided what to do with it.
  #isHeldByCall = true;
  #isHeldByBody = false;

  constructor(scheduler: KeepAlive, cost: Cost, tokens: TokenCost | undefined, isRetry: boolean) {
    super(1, cost);
    this.#scheduler = scheduler;
    this.#tokens = tokens;
    this.isRetry = isRetry;
  }

  /** What it counts in learned quotas, or undefined if its key has no `'auto'`. */
  get quotaCost(): QuotaCost | undefined {
    const tokens = this.autoCost;
    if (tokens === undefined) return undefined;
    return {
      requests: 1,
      tokens,
      input: this.#tokens?.input ?? tokens,
      output: this.#tokens?.output ?? tokens,
    };
  }

  get leaseSignal(): AbortSignal | undefined {
    return this.canBeLost ? this.signal : undefined;
  }

  holdForBody(): void {
    this.#isHeldByBody = true;
  }

  releaseAfterBody(): void {
    this.#isHeldByCall = false;
    if (!this.#isHeldByBody) this.release();
  }

  bodyReleased(): void {
    this.#isHeldByBody = false;
    if (!this.#isHeldByCall) this.release();
  }

  expectRelease(deadline: number): void {
    if (this.#isHeldByBody && !this.released) this.#scheduler.keepAliveUntil(deadline + TIMER_MARGIN_MS);
  }

  closeConnection(reason: unknown): void {
    this.connection?.abort(reason);
  }
}
