// One call of a throttled fetch: it waits for its turn, sends an attempt, and decides whether to try again.
import { abortReason } from '../core/abort.js';
import { checkWait } from '../core/check.js';
import { now } from '../core/clock.js';
import { TimeoutError } from '../core/errors.js';
import { Attempt } from './attempt.js';
import { backOffDelay, type BackOffQueue } from './back-off.js';
import { type Classification, classify } from './classify.js';
import { FetchTicket } from './fetch-ticket.js';
import { readRetryAfter } from './headers.js';
import type { KeyPacer } from './key-pacer.js';
import { originOf, type OutgoingRequest } from './outgoing-request.js';
import { type Refusal, refusalOf, type Verdict } from './refusal.js';
import type { FetchSettings } from './settings.js';

const IDEMPOTENT_METHODS = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'];

/** What the end of an attempt means for its call. */
interface Outcome {
  readonly attempt: Attempt;
  readonly pacer: KeyPacer;
  readonly endedAt: number;
  readonly refusal: Refusal | undefined;
  /** The milliseconds that the response asks a retry to wait, or 0. */
  readonly wait: number;
  /** Whether the key was paused for a back-off, because the server named no time. */
  readonly keyBacksOff: boolean;
}

export class Call {
  readonly #request: OutgoingRequest;
  readonly #settings: FetchSettings;
  readonly #backOffs: BackOffQueue;
  /** Every later ticket of this call takes this one's place in line. */
  #firstTicket: FetchTicket | undefined;
  /** The latest attempt. */
  #attempt: Attempt | undefined;

  constructor(request: OutgoingRequest, settings: FetchSettings, backOffs: BackOffQueue) {
    this.#request = request;
    this.#settings = settings;
    this.#backOffs = backOffs;
  }

  async run(): Promise<Response> {
    try {
      const classification = classify(this.#request, this.#settings);
      for (let number = 1; ; number++) {
        const outcome = await this.#sendInTurn(number, classification);
        const { attempt } = outcome;
        const mayRetry = this.#mayRetry(outcome) && (await this.#canResend(attempt));
        const isDeclined = mayRetry && (await this.#isDeclined(attempt));
        // A 429 that `retryIf` declines, such as one for an empty account, would not be helped by a longer pause.
        if (outcome.keyBacksOff && !isDeclined) outcome.pacer.doubleBackOff();
        if (!mayRetry || isDeclined) {
          const response = attempt.deliver();
          this.#request.close();
          return response;
        }
        attempt.discard();
        await this.#waitBeforeRetry(outcome);
      }
    } catch (error) {
      this.#attempt?.discard();
      this.#request.close(error);
      throw error;
    }
  }

  /** Waits for a slot, the rates and the key's pacer. Then sends, and tells the key how the attempt ended. */
  async #sendInTurn(number: number, { key, cost, tokens, priority }: Classification): Promise<Outcome> {
    const { scheduler, retryAfter, readAhead } = this.#settings;
    const request = this.#request;
    const options = { signal: request.signal, priority };
    const isRetry = number > 1;
    let attempt: Attempt;
    do {
      this.#attempt?.ticket.release();
      const ticket = new FetchTicket(scheduler, cost, tokens, isRetry);
      await scheduler.admit(ticket, key, options, this.#firstTicket);
      this.#firstTicket ??= ticket;
      attempt = new Attempt(number, ticket, request, this.#settings);
      this.#attempt = attempt;
      // An abort or a pause may have come since the grant. After a pause, the request queues again.
      checkWait(options);
    } while (scheduler.withPacer(key, (pacer) => now() < pacer.pausedUntil));

    if (!isRetry && this.#couldEverRetry()) request.recordBody(readAhead);
    scheduler.start(attempt.ticket);
    try {
      attempt.receive(await attempt.send());
    } catch (error) {
      attempt.error = error;
    }
    return retryAfter ? await this.#judge(attempt, key) : this.#tellKey(attempt, key);
  }

  /** Asks `retryAfter`, and tells the key. If that function fails, the key goes by the status and headers. */
  async #judge(attempt: Attempt, key: unknown): Promise<Outcome> {
    let verdict: Verdict;
    try {
      verdict = await attempt.askRetryAfter();
    } catch (error) {
      this.#tellKey(attempt, key);
      throw error;
    }
    return this.#tellKey(attempt, key, verdict);
  }

  /** This must come before the slot is freed, or the next request would be sent before a pause begins. */
  #tellKey(attempt: Attempt, key: unknown, verdict?: Verdict): Outcome {
    const { scheduler, retryIf } = this.#settings;
    const { ticket, response } = attempt;
    const endedAt = now();
    const refusal = response && refusalOf(response, verdict);
    if (response?.redirected && refusal?.wait) this.#pauseOrigin(response.url, refusal.wait, endedAt);
    // A response that is no refusal pauses nobody. If `retryIf` retries it, that retry still waits as asked.
    const wait = refusal?.wait ?? (retryIf ? readRetryAfter(response?.headers) || 0 : 0);
    return scheduler.withPacer(key, (pacer) => {
      const keyBacksOff = pacer.land(ticket, endedAt, response, refusal);
      return { attempt, pacer, endedAt, refusal, wait, keyBacksOff };
    });
  }

  /** Pauses the origin that a redirect has reached, if origins are the keys. */
  #pauseOrigin(url: string, ms: number, time: number): void {
    if (this.#settings.key) return;
    try {
      this.#settings.scheduler.withPacer(originOf(url), (pacer) => pacer.pauseFor(ms, time));
    } catch {
      // A `perKey` function has thrown for that origin. Then no call can go to it, and it needs no pause.
    }
  }

  #couldEverRetry(): boolean {
    const { retries, retryIf, retryAfter } = this.#settings;
    const allowsAnyMethod = retryIf !== undefined || retryAfter !== undefined;
    return retries > 0 && (allowsAnyMethod || IDEMPOTENT_METHODS.includes(this.#request.method));
  }

  /** Whether the rules allow a retry. `retryIf` may still decline it. */
  #mayRetry({ attempt, refusal, wait }: Outcome): boolean {
    const { retries, retryIf, maxRetryAfter } = this.#settings;
    const { number, ticket, response, error } = attempt;
    if (number > retries || wait > maxRetryAfter || ticket.lostWith) return false;
    if (refusal?.isDeclared) return true;
    if (retryIf) return !response || response.status >= 400;
    const isRetriable = refusal !== undefined || error instanceof TimeoutError;
    return isRetriable && IDEMPOTENT_METHODS.includes(this.#request.method);
  }

  /** Whether the body can be sent again. Throws if the caller has aborted. */
  async #canResend({ error }: Attempt): Promise<boolean> {
    const { signal } = this.#request;
    const canResend = await this.#request.prepareReplay(this.#settings.identity);
    if (signal?.aborted) throw error ?? abortReason(signal);
    return canResend;
  }

  async #isDeclined(attempt: Attempt): Promise<boolean> {
    if (!this.#settings.retryIf) return false;
    // `retryIf` may be slow, and it changes no pause, so it needs no slot.
    attempt.ticket.release();
    return !(await attempt.askRetryIf());
  }

  async #waitBeforeRetry({ attempt, pacer, endedAt, wait }: Outcome): Promise<void> {
    // If the key's pause covers the wait, the retry can wait in line, where it keeps its place.
    if (wait > 0 && endedAt + wait <= pacer.pausedUntil) return;
    const delay = wait > 0 ? wait : backOffDelay(attempt.number - 1);
    await this.#backOffs.waitUntil(endedAt + delay, this.#request.signal);
  }
}
