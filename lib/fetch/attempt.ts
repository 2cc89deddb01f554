// One attempt of a call, from when it is sent until its response is delivered or thrown away.
import { AbortScope, subscribe, unsubscribe } from '../core/abort.js';
import { badArgument } from '../core/check.js';
import { BodyWatch } from './body-watch.js';
import type { FetchTicket } from './fetch-ticket.js';
import type { OutgoingRequest } from './outgoing-request.js';
import { checkVerdict, type Verdict } from './refusal.js';
import { ResponseCopy } from './response-copy.js';
import type { FetchSettings } from './settings.js';
import { discard, ignore, whenCollected } from './streams.js';
import { watchResponse } from './watch-response.js';
import { within } from './within.js';

/** As in fetch, the caller's signal applies for as long as the body can be read. */
function detachAfter(body: object | null, scope: AbortScope): void {
  // This is a function of its own, so that the clean-up shares no closure with the body.
  if (body) whenCollected(body, () => scope.detach());
  else scope.detach();
}

export class Attempt {
  /** Counts from 1. */
  readonly number: number;
  readonly ticket: FetchTicket;
  /** Once it has ended, there is a response, or else `error` says why there is none. */
  response: Response | undefined;
  error: unknown;
  readonly #request: OutgoingRequest;
  readonly #settings: FetchSettings;

  constructor(number: number, ticket: FetchTicket, request: OutgoingRequest, settings: FetchSettings) {
    this.number = number;
    this.ticket = ticket;
    this.#request = request;
    this.#settings = settings;
  }

  /** Sends the request, and resolves with what `fetch` gives. */
  send(): Promise<Response> {
    const { fetch, attemptTimeout, bodyTimeout } = this.#settings;
    const mayAbort = attemptTimeout < Infinity || bodyTimeout < Infinity || this.ticket.leaseSignal;
    return mayAbort ? this.#sendAbortable() : this.#request.send(fetch, undefined);
  }

  /** Takes the response, and starts to watch its body. */
  receive(response: Response | undefined): void {
    if (!response) throw badArgument('the result of fetch', 'a Response', response);
    const { holdsBodies, bodyTimeout } = this.#settings;
    this.#request.keepAbortable(response);
    if (holdsBodies) this.ticket.holdForBody();
    const isWatched = holdsBodies || bodyTimeout < Infinity;
    this.response = isWatched
      ? watchResponse(response, new BodyWatch(this.#settings, this.ticket))
      : response;
  }

  /** What `retryAfter` says of the response. */
  async askRetryAfter(): Promise<Verdict> {
    const { response, number: attempt } = this;
    const { retryAfter } = this.#settings;
    if (!response || !retryAfter) return undefined;
    const { method } = this.#request;
    const copy = new ResponseCopy(response);
    return checkVerdict(await this.#ask(() => retryAfter({ response: copy.view(), method, attempt }), copy));
  }

  /** Whether `retryIf` wants a retry. */
  async askRetryIf(): Promise<boolean> {
    const { response, error, number: attempt } = this;
    const { retryIf } = this.#settings;
    const { method } = this.#request;
    const copy = response && new ResponseCopy(response);
    return Boolean(
      await this.#ask(() => retryIf?.({ response: copy?.clone(), error, method, attempt }), copy),
    );
  }

  /** Gives the response, whose body then keeps the slot if it needs to. Or throws the error. */
  deliver(): Response {
    if (this.ticket.lostWith) throw this.ticket.lostWith;
    if (!this.response) throw this.error;
    this.ticket.releaseAfterBody();
    return this.response;
  }

  /** Closes the response, and frees the slot. */
  discard(): void {
    discard(this.response?.body);
    this.ticket.release();
  }

  /** Sends with a signal of our own, which follows the caller's. A `fetch` that ignores it is not waited for. */
  async #sendAbortable(): Promise<Response> {
    const { fetch, identity, attemptTimeout } = this.#settings;
    const { leaseSignal } = this.ticket;
    const scope = new AbortScope(this.#request.signal);
    this.ticket.connection = scope;
    if (leaseSignal) subscribe(leaseSignal, scope);
    let sent: Promise<Response> | undefined;
    const send = (): Promise<Response> => {
      sent = this.#request.send(fetch, scope.signal);
      return sent;
    };
    try {
      // The label ends the message of the TimeoutError.
      const waitsFor = { ...identity, label: `${identity.label}: the server did not answer` };
      const response = await within(send, waitsFor, { signal: scope.signal, timeout: attemptTimeout });
      if (this.#request.signal) detachAfter(response?.body, scope);
      return response;
    } catch (error) {
      scope.abort(error);
      scope.detach();
      Promise.resolve(sent)
        .then((late) => discard(late?.body))
        .catch(ignore);
      throw error;
    } finally {
      // From here on, the body's watch follows the lease.
      if (leaseSignal) unsubscribe(leaseSignal, scope);
    }
  }

  /** Calls a function of the user's that may read `copy`. The caller's abort does not wait for it. */
  async #ask(question: () => unknown, copy: ResponseCopy | undefined): Promise<unknown> {
    const { identity, readAhead } = this.#settings;
    try {
      return await within(question, identity, { signal: this.#request.signal });
    } finally {
      copy?.close(readAhead);
    }
  }
}
