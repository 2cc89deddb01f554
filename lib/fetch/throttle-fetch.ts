import { abortReason } from '../core/abort.js';
import { badArgument, checkWait } from '../core/check.js';
import { now } from '../core/clock.js';
import { TimeoutError } from '../core/errors.js';
import { present } from '../core/present.js';
import { checkCost } from '../limits/admission.js';
import { sendWithin } from './attempt-timeout.js';
import { backoff, BackOffQueue } from './back-off.js';
import { FetchTicket } from './fetch-ticket.js';
import { readRetryAfter } from './headers.js';
import { type FetchInput, originOf, OutgoingRequest, referrerOf } from './outgoing-request.js';
import { askRetryIf } from './retry-if.js';
import { settingsOf } from './settings.js';
import { discard, keepWith } from './streams.js';
import { THROTTLE } from './throttle-of.js';
import type { Fetch, Throttle, RatedFetchOptions } from './types.js';
import { watchBody } from './watch-body.js';

const IDEMPOTENT = ['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE'];

/** How one attempt ended: with a response or an error. */
interface AttemptResult {
  response?: Response;
  error?: unknown;
  /** The milliseconds that a refusal asks for, perhaps 0. Under `retryIf`, also what another asks, or NaN. */
  askedWait?: number | undefined;
  time: number;
}

/**
 * Makes a `fetch` that keeps within a cap on open responses and a rate, obeys refusals, and retries.
 * `rate: 'auto'` follows the quota that the server announces. A fixed rate should be a little under the
 * server's, since requests can bunch on the network.
 *
 * Cancellation: a queued request obeys `init.signal` or its `Request`'s signal, and is then never sent.
 *
 * @example
 * const api = throttleFetch({ rate: 'auto', retries: 3 });
 * const user = await (await api('https://api.example.com/users/1')).json();
 */
export function throttleFetch(options: RatedFetchOptions = {}): Fetch {
  const {
    identity,
    scheduler,
    hasRates,
    key,
    cost,
    retries,
    retryIf,
    attemptTimeout,
    maxRetryAfter,
    holdsBodies,
    readAhead,
    unreadTimeout,
    fetch,
  } = settingsOf(options);
  // With no name it publishes no metrics: those are the scheduler's.
  const backOffs = new BackOffQueue({ ...identity, name: undefined, maxWaiters: Infinity });

  /** Sends, and tells the key how that ended before the slot is given up, or the next request would slip through. */
  async function attemptOnce(
    { init, signal, chain }: OutgoingRequest,
    input: FetchInput,
    ticket: FetchTicket,
    keyName: unknown,
  ): Promise<AttemptResult> {
    let response: Response | undefined;
    let error;
    try {
      scheduler.start(ticket);
      response = await (attemptTimeout < Infinity
        ? sendWithin(
            (signal) => fetch(input, { ...(chain && referrerOf(input as Request)), ...init, signal }),
            identity,
            {
              signal,
              timeout: attemptTimeout,
            },
          )
        : fetch(input, init));
      if (!response) throw badArgument('the result of fetch', 'a Response', response);
    } catch (caught) {
      error = caught;
    }
    const time = now();
    let askedWait = scheduler.withPacer(keyName, (pacer) => pacer.land(ticket, time, response));
    if (askedWait && response?.redirected && !key) {
      const wait = askedWait;
      scheduler.withPacer(originOf(response.url), (pacer) => pacer.pauseFor(wait, time));
    }
    // Another failure pauses nobody, but its own retry waits as asked.
    if (retryIf) askedWait ??= readRetryAfter(response?.headers);
    return { response, error, askedWait, time };
  }

  /** Asked only while attempts are left. */
  async function shouldRetry(
    request: OutgoingRequest,
    { response, error, askedWait }: AttemptResult,
    attempt: number,
    ticket: FetchTicket,
  ): Promise<boolean> {
    const { signal, method } = request;
    if ((response && response.status < 400) || askedWait! > maxRetryAfter) return false;
    if (!retryIf && askedWait === undefined && !(error instanceof TimeoutError)) return false;
    const isReplayable = await request.prepareReplay(identity);
    if (signal?.aborted) throw error ?? abortReason(signal);
    if (!isReplayable || !retryIf) return isReplayable;
    ticket.release();
    return askRetryIf(retryIf, { response, error, method, attempt }, readAhead, identity, signal);
  }

  async function api(input: FetchInput, init?: RequestInit): Promise<Response> {
    const request = new OutgoingRequest(input, init);
    const { signal, method } = request;
    const place = { signal };
    const attempts = retryIf || IDEMPOTENT.includes(method) ? retries + 1 : 1;
    let ticket: FetchTicket | undefined;
    let response, failure;
    try {
      const summary = (key ?? cost) && request.summarize();
      const keyName = key ? key(summary!) : originOf(request.url);
      // Each promise would be a key of its own, and so under no limit.
      if (keyName instanceof Promise) throw badArgument('key', 'synchronous', key);
      const givenCost = cost?.(summary!);
      const costs = hasRates ? checkCost(givenCost) : undefined;
      const pausedUntil = (): number => scheduler.withPacer(keyName, (pacer) => pacer.pausedUntil);
      for (let attempt = 1; ;) {
        ticket = await scheduler.admit(
          new FetchTicket(scheduler, costs, attempt > 1),
          keyName,
          place,
          ticket,
        );
        checkWait(place);
        // A pause may have begun since the grant.
        if (now() < pausedUntil()) {
          ticket.release();
          continue;
        }
        const hasMore = attempt < attempts;
        const result = await attemptOnce(request, request.take(hasMore ? readAhead : 0), ticket, keyName);
        const { error, askedWait = 0, time } = result;
        response = result.response;
        if (!(hasMore && (await shouldRetry(request, result, attempt, ticket)))) {
          if (!response) throw error;
          if (request.chain) keepWith(response.body, request.chain);
          if (holdsBodies && !ticket.released) return watchBody(response, readAhead, unreadTimeout, ticket);
          ticket.release();
          return response;
        }
        discard(response?.body);
        ticket.release();
        checkWait(place);
        // Where the key's pause covers the wait, the retry can keep its place in line meanwhile.
        if (!askedWait || time + askedWait > pausedUntil()) {
          await backOffs.waitUntil(time + (askedWait || backoff(attempt - 1)), signal);
        }
        attempt++;
      }
    } catch (error) {
      discard(response?.body);
      ticket?.release();
      throw (failure = error);
    } finally {
      request.close(failure);
    }
  }

  const throttle: Throttle = {
    get activeCount() {
      return scheduler.active;
    },
    get queueLength() {
      return scheduler.pending + backOffs.size;
    },
    cancelWaiters(reason) {
      backOffs.failAll(reason);
      scheduler.cancelWaiters(reason);
    },
  };
  for (const target of [throttle, api]) {
    present(
      target,
      () => ({ name: identity.name, activeCount: scheduler.active, queueLength: throttle.queueLength }),
      identity.kind,
    );
  }
  return Object.defineProperty(api, THROTTLE, { value: throttle });
}
