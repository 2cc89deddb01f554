// Compares a throttled fetch with the runtime's own: what the server receives, and what the caller can read.
// It runs in every runtime, and in spec/fetch/parity.spec.ts.
import type { RatedFetchOptions } from 'unpark';
import { forEvery, same } from './expect.js';

type Throttle = (options: RatedFetchOptions) => typeof fetch;
type Arguments = Parameters<typeof fetch>;

/** Each takes another path through the code for requests and bodies. */
const setups: Record<string, RatedFetchOptions> = {
  'no options': {},
  'a cap': { concurrency: 1 },
  timeouts: { concurrency: 1, attemptTimeout: 60_000, bodyTimeout: 60_000 },
  'a retryAfter that reads the body': {
    concurrency: 1,
    retries: 1,
    retryAfter: async ({ response }) => void (await response.arrayBuffer()),
  },
};

const bytes = (text: string): Uint8Array<ArrayBuffer> => new Uint8Array(new TextEncoder().encode(text));
const streamOf = (text: string): ReadableStream => new Blob([text]).stream();

/** Each kind of body. `change` is what a caller may do to it once the call has returned. */
const bodies: Record<string, () => { body: RequestInit['body']; change?: () => void }> = {
  'no body': () => ({ body: undefined }),
  'empty text': () => ({ body: '' }),
  text: () => ({ body: 'héllo' }),
  'a Blob': () => ({ body: new Blob(['héllo'], { type: 'text/x-test' }) }),
  'a stream': () => ({ body: streamOf('héllo') }),
  'an ArrayBuffer'() {
    const view = bytes('héllo');
    return { body: view.buffer, change: () => view.fill(0) };
  },
  'a part of a buffer'() {
    const view = bytes('[héllo]');
    return { body: new DataView(view.buffer, 1, 6), change: () => view.fill(0) };
  },
  URLSearchParams() {
    const body = new URLSearchParams({ q: 'héllo you' });
    return { body, change: () => body.set('q', 'changed') };
  },
  FormData() {
    const body = new FormData();
    body.append('name', 'héllo');
    body.append('file', new File(['notes'], 'notes.txt', { type: 'text/plain' }));
    return { body, change: () => body.delete('file') };
  },
};

/** Its constructor does not take a `Request`, and it has a private field. */
class ApiRequest extends Request {
  readonly #path: string;

  constructor(origin: string, path: string, init: RequestInit) {
    super(origin + path, init);
    this.#path = path;
  }

  get path(): string {
    return this.#path;
  }
}

function changingHeaders(headers: Headers, args: Arguments): { args: Arguments; change: () => void } {
  return { args, change: () => headers.set('x-test', 'changed') };
}

/** Each way to say the same request. */
const inputs: Record<string, (url: string, init: RequestInit) => { args: Arguments; change?: () => void }> = {
  'a string': (url, init) => ({ args: [url, init], change: () => Object.assign(init, { method: 'PATCH' }) }),
  'a URL, with Headers'(text, init) {
    const url = new URL(text);
    const headers = new Headers(init.headers);
    const change = (): void => {
      url.searchParams.set('changed', 'yes');
      headers.set('x-test', 'changed');
    };
    return { args: [url, { ...init, headers }], change };
  },
  'an inherited init': (url, init) => ({ args: [url, Object.create(init) as RequestInit] }),
  'a Request'(url, init) {
    const request = new Request(url, init);
    return changingHeaders(request.headers, [request]);
  },
  'a Request that init overrides': (url, init) => ({
    args: [new Request(url, { method: 'POST', body: 'replaced', headers: { 'x-test': 'replaced' } }), init],
  }),
  'a subclass of Request'(url, init) {
    const { origin } = new URL(url);
    const request = new ApiRequest(origin, url.slice(origin.length), init);
    return changingHeaders(request.headers, [request]);
  },
};

async function outcomeOf(action: () => unknown): Promise<unknown> {
  try {
    return await action();
  } catch (error) {
    return { failsWith: (error as Error).name };
  }
}

let refusals = 0;

export async function sendsWhatFetchSends(throttleFetch: Throttle, origin: string): Promise<void> {
  await forEvery(inputs, (makeInput) =>
    forEvery(bodies, async (makeBody) => {
      const received = (send: typeof fetch, query: string = ''): Promise<unknown> =>
        outcomeOf(async () => {
          const { body, change } = makeBody();
          const init = { method: 'PUT', headers: { 'x-test': 'original' }, body, duplex: 'half' } as const;
          const input = makeInput(`${origin}/echo?${query}`, init);
          const response = send(...input.args);
          // Bun's own fetch reads some of its arguments late.
          if (send !== fetch) {
            change?.();
            input.change?.();
          }
          return (await response).json();
        });
      const expected = await received(fetch);
      await forEvery(setups, async (options) => same(await received(throttleFetch(options)), expected));
      if (makeBody().body instanceof ReadableStream) return;
      const retried = await received(throttleFetch({ retries: 1 }), `refuse=${++refusals}`);
      same({ retried }, { retried: expected });
    }),
  );
}

/** Reads `value` to its end, and gives something that JSON can show. */
async function contentsOf(pending: unknown): Promise<unknown> {
  const value = await pending;
  if (value instanceof Response) return { ...metadataOf(value), text: await value.text() };
  if (value instanceof Blob) return { type: value.type, text: await value.text() };
  if (value instanceof FormData) return [...(value as unknown as Iterable<unknown>)];
  if (value instanceof ArrayBuffer || value instanceof Uint8Array) return new TextDecoder().decode(value);
  if (!(value instanceof ReadableStream)) return value;
  const reader = (value as ReadableStream<unknown>).getReader();
  let text = '';
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    text += (await contentsOf(read.value)) as string;
  }
  return text;
}

function metadataOf(response: Response): object {
  const { url, redirected, type, status, statusText, ok, headers, bodyUsed } = response;
  return {
    url,
    redirected,
    type,
    status,
    statusText,
    ok,
    bodyUsed,
    contentType: headers.get('content-type'),
  };
}

/** workerd keeps the readers further up the chain of prototypes, on `Body`. */
function membersOf(prototype: object): string[] {
  const parent = Object.getPrototypeOf(prototype) as object | null;
  if (parent === null) return [];
  return [...Object.getOwnPropertyNames(prototype), ...membersOf(parent)];
}

/** A function for each member of `Response.prototype` that `metadataOf` does not cover, whatever its name. */
function readers(): Record<string, (response: Response) => Promise<unknown>> {
  const covered = ['constructor', 'headers', ...Object.keys(metadataOf(new Response()))];
  const names = membersOf(Response.prototype).filter((name) => !covered.includes(name));
  const reader = (name: string) => (response: Response) => {
    const member: unknown = Reflect.get(response, name);
    return contentsOf(typeof member === 'function' ? member.call(response) : member);
  };
  return Object.fromEntries(names.map((name) => [name, reader(name)]));
}

const paths = { form: '/form', json: '/echo', redirect: '/moved', empty: '/empty', error: '/gzipped-404' };

export async function readsAsFetchReads(throttleFetch: Throttle, origin: string): Promise<void> {
  // Next.js's edge runtime gives a clone no URL. There, a throttled response's clone may have one.
  const clonesKeepUrl = (await fetch(origin + paths.empty)).clone().url !== '';
  await forEvery(readers(), (read) =>
    forEvery(paths, async (path) => {
      const seen = async (send: typeof fetch, readsLater: boolean = false): Promise<unknown> => {
        const response = await send(origin + path);
        if (readsLater) await new Promise((resolve) => setTimeout(resolve));
        const before = metadataOf(response);
        const contents = await outcomeOf(() => read(response));
        if (!clonesKeepUrl) delete (contents as { url?: string } | null)?.url;
        const { bodyUsed } = response;
        return { before, contents, bodyUsed, secondRead: await outcomeOf(() => response.text()) };
      };
      const expected = await seen(fetch);
      await forEvery(setups, async (options) => same(await seen(throttleFetch(options)), expected));
      // By then the throttle has begun to read ahead.
      same({ later: await seen(throttleFetch({ concurrency: 1 }), true) }, { later: expected });
    }),
  );
}

export async function capsEveryReader(throttleFetch: Throttle, origin: string): Promise<void> {
  await forEvery(readers(), async (read) => {
    const api = throttleFetch({ concurrency: 1, unreadTimeout: 60_000 });
    const openAtOnce = async (): Promise<unknown> => {
      const response = await api(`${origin}/slow`);
      await read(response);
      // A member such as workerd's `cf` reads nothing.
      if (!response.bodyUsed && !response.body!.locked) await response.text();
      return response.headers.get('open-bodies');
    };
    same(await Promise.all([openAtOnce(), openAtOnce()]), ['1', '1']);
  });
}
