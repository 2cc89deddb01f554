// The arguments of one call, kept so that the request can be sent later, and sent again.
import type { Identity } from '../core/identity.js';
import { cloneRequest, copyInit, copyRequest, referrerOf } from './copy-request.js';
import { type AnyBody, discard, keepWith } from './streams.js';
import type { RequestSummary } from './types.js';
import { within } from './within.js';

export type FetchInput = Parameters<typeof fetch>[0];

/** How long a retry waits for an upload to end that the server answered early. */
const UPLOAD_GRACE_MS = 1000;

export function originOf(url: string): string {
  try {
    // `Request` knows the base of a relative URL, in a page and in a worker, but is slow to make.
    return new URL(/^https?:/.test(url) ? url : new Request(url).url).origin;
  } catch {
    // The underlying fetch may have a base of its own, and otherwise gives its usual error.
    return '';
  }
}

function isRequest(input: FetchInput | undefined): input is Request {
  return Boolean((input as Partial<Request> | undefined)?.url);
}

function isStream(body: AnyBody): boolean {
  return Boolean(body.getReader ?? body.pipe ?? body[Symbol.asyncIterator]);
}

/** Reads a `Request`'s body beside its upload, which must not wait for a slow stream to end. */
class BodyRecording {
  /** The whole body, or undefined if it failed or was too long. */
  readonly result: Promise<Blob | undefined>;
  readonly reader: ReadableStreamDefaultReader<Uint8Array>;

  constructor(body: ReadableStream, maxBytes: number) {
    this.reader = body.getReader() as ReadableStreamDefaultReader<Uint8Array>;
    this.result = this.#record(maxBytes).catch(() => undefined);
  }

  async #record(maxBytes: number): Promise<Blob | undefined> {
    const chunks: Blob[] = [];
    let bytes = 0;
    for (;;) {
      const { done, value } = await this.reader.read();
      if (done) return new Blob(chunks);
      bytes += value.length;
      // Written so that a chunk with no length, which gives NaN, also stops it.
      if (!(bytes <= maxBytes)) {
        discard(this.reader);
        return undefined;
      }
      // A copy, because a stream may reuse its buffer.
      chunks.push(new Blob([value]));
    }
  }
}

export class OutgoingRequest {
  readonly url: string;
  /** In upper case. */
  readonly method: string;
  readonly signal: AbortSignal | undefined;
  readonly #input: FetchInput;
  /** Our copy of `#callersInit`, which is what gets sent. */
  readonly #init: RequestInit | undefined;
  readonly #callersInit: RequestInit | undefined;
  /** Our copy of the caller's `Request`, if the call had one. */
  readonly #request: Request | undefined;
  /** Each `Request` on the way to fetch. In Node, an abort gets there only while all of them are alive. */
  readonly #requests: Request[] | undefined;
  #recording: BodyRecording | undefined;
  #recordedBody: Blob | undefined;
  #wasSent = false;

  constructor(input: FetchInput, callersInit: RequestInit | undefined) {
    const init = callersInit && copyInit(callersInit);
    this.#init = init;
    this.#callersInit = callersInit;
    if (isRequest(input)) {
      this.url = input.url;
      this.method = (init?.method ?? input.method ?? 'GET').toUpperCase();
      // As in fetch, `signal: null` overrides the signal of a `Request`.
      this.signal = (init?.signal === undefined ? input.signal : init.signal) ?? undefined;
      if (init?.body == null) this.#request = copyRequest(input);
      else this.#request = input.bodyUsed ? input : cloneRequest(input);
      this.#input = this.#request;
      this.#requests = [input, this.#request];
    } else {
      this.url = String(input);
      this.method = (init?.method ?? 'GET').toUpperCase();
      this.signal = init?.signal ?? undefined;
      this.#input = input instanceof URL ? new URL(input) : input;
    }
  }

  get #body(): AnyBody | undefined {
    return (this.#init?.body ?? this.#request?.body ?? undefined) as AnyBody | undefined;
  }

  summarize(): RequestSummary {
    return {
      url: this.url,
      method: this.method,
      headers: new Headers(this.#init?.headers ?? this.#request?.headers),
      body: this.#init?.body,
      init: (this.#callersInit ?? undefined) as RequestSummary['init'],
    };
  }

  /** Before the first attempt, starts to keep a `Request`'s body for a retry, if it has at most `maxBytes`. */
  recordBody(maxBytes: number): void {
    if (maxBytes === 0 || this.#init?.body != null || !this.#request?.body?.getReader) return;
    const { body } = cloneRequest(this.#request);
    if (body) this.#recording = new BodyRecording(body, maxBytes);
  }

  /** Calls `fetch`. A `signal` takes the place of the caller's. */
  send(fetch: typeof globalThis.fetch, signal: AbortSignal | undefined): Promise<Response> {
    const request = this.#request;
    let input = this.#input;
    if (request && this.#recordedBody) {
      input = copyRequest(request, { ...referrerOf(request), body: this.#recordedBody });
      this.#requests?.push(input);
    }
    this.#wasSent = true;
    if (!signal) return fetch(input, this.#init);
    return fetch(input, { ...(request && referrerOf(request)), ...this.#init, signal });
  }

  /** Lets the caller's abort reach `response` for as long as its body can be read. */
  keepAbortable(response: Response): void {
    if (this.#requests) keepWith(response.body, this.#requests);
  }

  /** Says whether the request can be sent again. One with a stream can, only if that was recorded to its end. */
  async prepareReplay(identity: Identity): Promise<boolean> {
    const body = this.#body;
    // Where a `Request` does not show its body, as in Firefox, only `bodyUsed` tells that it had one.
    const isUsedUp = body === undefined ? this.#request?.bodyUsed : isStream(body);
    if (!isUsedUp) return true;
    const recording = this.#recording;
    if (!recording) return false;
    const options = { signal: this.signal, timeout: UPLOAD_GRACE_MS };
    this.#recordedBody = await within(() => recording.result, identity, options).catch(() => undefined);
    return this.#recordedBody !== undefined;
  }

  /** Cancels a stream that was never sent. Otherwise ends the recording, which would keep an aborted upload open. */
  close(reason?: unknown): void {
    discard(this.#wasSent ? this.#recording?.reader : this.#body, reason);
  }
}
