// What is sent: copies made at the call, and bodies sent again.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { Readable } from 'node:stream';
import { throttleFetch, throttleOf, type ThrottleFetchOptions } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, empty } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const url = 'http://a/';

/** A throttle whose fetch makes a `Request` of its arguments, as a real one does, and refuses at once. */
function refusing(options: ThrottleFetchOptions = {}) {
  const sent: Request[] = [];
  const fetch = async (...args: Parameters<typeof globalThis.fetch>) => {
    sent.push(new Request(...args));
    return empty(429, { 'retry-after': '1' });
  };
  return { sent, api: throttleFetch({ ...options, fetch }) };
}

function upload() {
  const cancel = jest.fn<(reason: unknown) => void>();
  let controller!: ReadableStreamDefaultController;
  const body = new ReadableStream({ start: (made) => void (controller = made), cancel });
  return { init: { method: 'PUT', body, duplex: 'half' } as const, controller, cancel };
}

describe('each call sends its own values', () => {
  class Init {
    #headers = { authorization: '' };
    get headers() {
      return this.#headers;
    }
    get method() {
      return 'DELETE';
    }
  }

  it.each<[string, () => [Parameters<typeof fetch>, (value: string) => void]]>([
    [
      'a Request',
      (request = new Request(url, { method: 'DELETE' })) => [
        [request],
        (value) => request.headers.set('authorization', value),
      ],
    ],
    [
      'an init made by a class',
      (init = new Init()) => [[url, init], (value) => (init.headers.authorization = value)],
    ],
    [
      'an inherited init',
      (defaults = { method: 'DELETE', headers: {} }) => [
        [url, Object.create(defaults)],
        (authorization) => (defaults.headers = { authorization }),
      ],
    ],
  ])('from %s that is changed between calls', async (_, make) => {
    const { api, sent } = refusing({ concurrency: 1 });
    const [args, authorize] = make();
    for (const value of ['x', 'y', 'z']) {
      authorize(value);
      void api(...args);
    }
    await advance(2000);
    expect(sent.map(({ method, headers }) => `${method} ${headers.get('authorization')}`)).toEqual([
      'DELETE x',
      'DELETE y',
      'DELETE z',
    ]);
  });

  it("with inherited fields of another fetch's, and no others", async () => {
    const fetch = jest.fn(async (..._: unknown[]) => empty());
    await throttleFetch({ fetch })(url, Object.create({ agent: 'mine' }));
    expect(Object.entries(fetch.mock.calls[0]![1] as object)).toEqual([['agent', 'mine']]);
  });

  it("and takes a Request's body at the call, unless init brings another", async () => {
    const { api, sent } = refusing();
    const request = new Request(url, { method: 'PUT', body: 'own', headers: { page: '1' } });
    void api(request, { body: 'first' });
    request.headers.set('page', '2');
    void api(request);
    const again = track(api(request));
    void api(request, { body: 'last' });
    await advance(0);
    expect(await Promise.all(sent.map((each) => each.text()))).toEqual(['first', 'own', 'last']);
    expect([sent[0]!.headers.get('page'), again.error.name]).toEqual(['1', 'TypeError']);
  });
});

describe("a Request's body", () => {
  it.each([
    [4, ['abcd', 'abcd', 'abcd']],
    [3, ['abcd']],
  ])('of 4 bytes, with a readAhead of %p, is sent as %p', async (readAhead, bodies) => {
    const { api, sent } = refusing({ retries: 2, readAhead });
    const { init, controller } = upload();
    for (const text of ['ab', 'cd']) controller.enqueue(Buffer.from(text));
    controller.close();
    const result = track(api(new Request(url, init)));
    await advance(2000);
    expect([await Promise.all(sent.map((each) => each.text())), result.value.status]).toEqual([bodies, 429]);
  });

  it.each([
    ['ends in time', 999, 'close', 2],
    ['ends too late', 1000, 'close', 1],
    ['fails', 0, 'error', 1],
  ] as const)('that is refused while it streams, and %s', async (_, after, end, attempts) => {
    const { api, sent } = refusing({ retries: 1 });
    const { init, controller } = upload();
    const result = track(api(new Request(url, init)));
    await advance(after);
    controller.enqueue(Buffer.from('whole'));
    controller[end]();
    await advance(2000);
    expect([sent.length, result.value.status]).toEqual([attempts, 429]);
    if (attempts > 1) expect(await sent[1]!.text()).toBe('whole');
  });

  it('is not resent empty where a Request does not show its body', async () => {
    const body = jest.spyOn(Request.prototype, 'body', 'get').mockReturnValue(undefined as never);
    const { api, sent } = refusing({ retries: 1 });
    const result = track(api(new Request(url, { method: 'PUT', body: 'x' })));
    await advance(2000);
    body.mockRestore();
    expect([sent.length, result.value.status]).toEqual([1, 429]);
  });

  it('is cancelled when fetch cancels it, though a copy was being made', async () => {
    const { init, cancel } = upload();
    const fetch = async (input: unknown) => (void (input as Request).body!.cancel(), empty());
    await throttleFetch({ retries: 1, fetch })(new Request(url, init));
    await advance(0);
    expect(cancel).toHaveBeenCalledTimes(1);
  });

  it.each([
    ['no retries', 0, 'PUT'],
    ['a POST', 1, 'POST'],
  ])('is not copied for %s', async (_, retries, method) => {
    const clone = jest.spyOn(Request.prototype, 'clone');
    await refusing({ retries }).api(new Request(url, { method, body: 'x' }));
    expect(clone).not.toHaveBeenCalled();
    clone.mockRestore();
  });
});

describe('a stream that is never sent', () => {
  it.each(['init', 'a Request'])(
    'is cancelled, in %s, at an abort, an overload or cancelWaiters',
    async (where) => {
      const api = throttleFetch({ concurrency: 1, maxWaiters: 2, fetch: () => new Promise(() => {}) });
      const controller = new AbortController();
      const uploads = [undefined, controller.signal, undefined, undefined, AbortSignal.abort('early')].map(
        (signal) => {
          const { init, cancel } = upload();
          track(where === 'init' ? api(url, { ...init, signal }) : api(new Request(url, init), { signal }));
          return cancel;
        },
      );
      controller.abort('stop');
      throttleOf(api).cancelWaiters('closing');
      await advance(0);
      expect(uploads.map(({ mock }) => mock.calls[0]?.[0])).toEqual([
        undefined,
        'stop',
        'closing',
        expect.objectContaining({ name: 'OverloadError' }),
        'early',
      ]);
    },
  );

  it("is destroyed if it is Node's, and one that was sent is left to fetch", async () => {
    const api = throttleFetch({ fetch: async () => empty() });
    const bodies = [AbortSignal.abort(), null].map((signal) => {
      const body = Readable.from(['x']);
      track(api(url, { method: 'PUT', body, signal }));
      return body;
    });
    await flush();
    expect(bodies.map(({ destroyed }) => destroyed)).toEqual([true, false]);
  });
});

it('does not resend an async iterable', async () => {
  const fetch = jest.fn(async () => empty(503));
  await throttleFetch({ retries: 1, fetch })(url, { method: 'PUT', body: (async function* () {})() });
  expect(fetch).toHaveBeenCalledTimes(1);
});

describe("a Request's referrer and its policy", () => {
  const own = { referrer: 'http://a/from', referrerPolicy: 'origin' } as const;
  const other = { referrer: '', referrerPolicy: 'no-referrer' } as const;

  it.each([
    ['are kept on a retry', {}, undefined, own],
    ['are kept under attemptTimeout', { attemptTimeout: 50 }, undefined, own],
    ['are kept beside an empty init', { attemptTimeout: 50 }, {}, own],
    ['give way to those of init', { attemptTimeout: 50 }, other, other],
  ])('%s', async (_, options, init, expected) => {
    const { api, sent } = refusing({ retries: 1, ...options });
    void api(new Request(url, { method: 'PUT', body: 'x', ...own }), init);
    await advance(2000);
    expect(sent.map(({ referrer, referrerPolicy }) => ({ referrer, referrerPolicy }))).toEqual([
      expected,
      expected,
    ]);
  });
});

describe("a user's own Request", () => {
  class ApiRequest extends Request {
    readonly #path: string;
    tenant = 'acme';

    constructor(path: string, init: RequestInit) {
      super(`http://a/v1/${path}`, init);
      this.#path = path;
    }

    get path() {
      return this.#path;
    }

    describe() {
      return `${this.method} ${this.#path}`;
    }
  }

  async function seenBy(request: Request, init?: RequestInit) {
    const seen: any[] = [];
    const fetch = async (input: unknown) => (seen.push(input), empty(429, { 'retry-after': '1' }));
    track(throttleFetch({ retries: 1, fetch })(request, init));
    await advance(2000);
    expect(seen).toHaveLength(2);
    return seen;
  }

  it.each([
    ['no body', undefined, undefined],
    ['a body', 'own', undefined],
    ['a body that init replaces', 'own', { body: 'other' }],
  ])('of a subclass, with %s, reaches fetch as it is, on a retry too', async (_, body, init) => {
    for (const sent of await seenBy(new ApiRequest('orders', { method: 'DELETE', body }), init)) {
      expect(sent).toBeInstanceOf(ApiRequest);
      const { url, method, path, tenant } = sent;
      expect({ url, method, path, tenant, description: sent.describe() }).toEqual({
        url: 'http://a/v1/orders',
        method: 'DELETE',
        path: 'orders',
        tenant: 'acme',
        description: 'DELETE orders',
      });
    }
  });

  it('keeps the properties that were added to it', async () => {
    const mark = Symbol('mark');
    const request = Object.assign(new Request(url, { method: 'PUT', body: 'x' }), { next: 60, [mark]: true });
    for (const sent of await seenBy(request)) {
      expect({ next: sent.next, mark: sent[mark], text: await sent.text() }).toEqual({
        next: 60,
        mark: true,
        text: 'x',
      });
    }
  });
});
