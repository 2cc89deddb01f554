// Real clients and mocks, against servers on loopback.
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { AbortController as PolyfillController } from 'abort-controller';
import axios from 'axios';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import NodeFormData from 'form-data';
import ky from 'ky';
import minipassFetch from 'minipass-fetch';
import { http, HttpResponse } from 'msw';
import { setupServer } from 'msw/node';
import nodeFetch, { Request as NodeRequest } from 'node-fetch';
import { once } from 'node:events';
import type { ServerResponse } from 'node:http';
import { text } from 'node:stream/consumers';
import createClient from 'openapi-fetch';
import { throttleFetch, throttleOf, TimeoutError } from '../../lib/index.js';
import { deferred } from '../support/async.js';
import { closeServers, serve } from './support.js';

afterEach(async () => {
  jest.restoreAllMocks();
  await closeServers();
});

/** Refuses the first `refusals` requests, and then echoes. */
async function serveBusy(refusals: number) {
  const seen: { body: string; type: unknown; length: unknown }[] = [];
  const origin = await serve(async (req, res) => {
    const body = await text(req);
    seen.push({ body, type: req.headers['content-type'], length: req.headers['content-length'] });
    if (seen.length <= refusals) res.writeHead(429, { 'retry-after-ms': '1' }).end('busy');
    else res.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify({ body }));
  });
  return { origin, seen };
}

const viaKy = (api: typeof fetch) => ky.create({ fetch: api, retry: 0, timeout: false });
const viaAxios = (api: typeof fetch) => axios.create({ adapter: 'fetch', env: { fetch: api } });

describe.each<
  [string, (api: typeof fetch, url: string, data: object, signal?: AbortSignal) => Promise<unknown>]
>([
  [
    'ky',
    (api, url, data, signal) =>
      viaKy(api)
        .put(url, { signal, ...(data instanceof FormData ? { body: data } : { json: data }) })
        .json(),
  ],
  ['axios', async (api, url, data, signal) => (await viaAxios(api).put(url, data, { signal })).data],
])('%s', (_, put) => {
  const form = new FormData();
  form.append('notes', new Blob(['é'.repeat(50_000)]), 'notes.txt');

  it.each([
    ['JSON', { name: 'Ada' }, '{"name":"Ada"}'],
    ['a form', form, 'é'.repeat(50_000)],
  ])('resends %s whole', async (_, data, content) => {
    const { origin, seen } = await serveBusy(2);
    const api = throttleFetch({ concurrency: 1, retries: 2, attemptTimeout: 30_000 });
    expect(await put(api, origin, data)).toEqual({ body: seen[0]!.body });
    expect(seen[0]!.body).toContain(content);
    expect([seen, throttleOf(api).activeCount]).toEqual([[seen[0], seen[0], seen[0]], 0]);
  });

  it('loses no slot to a refusal that it throws, a body past readAhead, or an abort', async () => {
    const { origin, seen } = await serveBusy(1);
    const api = throttleFetch({ concurrency: 1, retries: 2, readAhead: 10, unreadTimeout: Infinity });
    await expect(put(api, origin, { name: 'Lovelace' })).rejects.toThrow('429');
    const controller = new AbortController();
    const hanging = await serve(() => controller.abort());
    await expect(put(api, hanging, {}, controller.signal)).rejects.toThrow(/abort|cancel/);
    expect([await put(api, origin, {}), seen.length, throttleOf(api).activeCount]).toEqual([
      { body: '{}' },
      2,
      0,
    ]);
  });
});

describe('node-fetch', () => {
  const fetch = nodeFetch as unknown as typeof globalThis.fetch;

  it('never has three slow bodies open at cap 2', async () => {
    const open: ServerResponse[] = [];
    const origin = await serve((_req, res) => (open.push(res), res.write('slow')));
    const api = throttleFetch({ concurrency: 2, fetch });
    const calls = [1, 2, 3].map(() => api(origin));
    await Promise.all(calls.slice(0, 2));
    expect(throttleOf(api)).toMatchObject({ activeCount: 2, queueLength: 1 });
    open[0]!.end();
    await calls[2];
    for (const res of open) res.end();
    expect(await Promise.all(calls.map(async (call) => (await call).text()))).toEqual([
      'slow',
      'slow',
      'slow',
    ]);
    expect(throttleOf(api).activeCount).toBe(0);
  });

  it.each([
    ['within the read-ahead', { unreadTimeout: Infinity }],
    ['past the read-ahead', { readAhead: 1000, unreadTimeout: 5 }],
  ])('is not blocked by ignored bodies %s', async (_, options) => {
    const origin = await serve((_req, res) => res.end('x'.repeat(300_000)));
    const api = throttleFetch({ concurrency: 1, fetch, ...options });
    const responses = await Promise.all([1, 2, 3].map(() => api(origin)));
    for (const response of responses) expect(await response.text()).toHaveLength(300_000);
  });

  it('resends text, and neither form-data nor the stream of its own Request', async () => {
    const { origin, seen } = await serveBusy(3);
    const api = throttleFetch({ concurrency: 1, retries: 1, fetch });
    const form = new NodeFormData();
    form.append('name', 'Ada');
    const statuses = [
      (await api(origin, { method: 'PUT', body: form as never })).status,
      (await api(new NodeRequest(origin, { method: 'PUT', body: 'Ada' }) as never)).status,
      (await api(origin, { method: 'PUT', body: 'Ada' })).status,
    ];
    expect(statuses).toEqual([429, 429, 200]);
    expect(seen.map(({ body }) => body.includes('Ada'))).toEqual([true, true, true, true]);
  });

  it.each([{}, { retryIf: () => true }])(
    'closes a refused response that it retries, with %p',
    async (options) => {
      let closed: Promise<unknown> | undefined;
      const origin = await serve((_req, res) => {
        if (closed) return void res.end('done');
        closed = once(res, 'close');
        res.writeHead(429, { 'retry-after-ms': '1' }).write('never ends');
      });
      expect(await (await throttleFetch({ retries: 1, fetch, ...options })(origin)).text()).toBe('done');
      await closed;
    },
  );

  it.each([400, 503])(
    'gives retryIf a clone of a long %p, and still delivers it whole',
    async (status) => {
      const origin = await serve((_req, res) => res.writeHead(status).end('x'.repeat(300_000)));
      const retryIf = async ({ response }: { response?: Response }) =>
        status === 400 && !(await response!.text());
      const response = await throttleFetch({ retries: 1, retryIf, fetch })(origin);
      expect(await response.text()).toHaveLength(300_000);
    },
    5000,
  );

  it('rejects with an AbortError at an abort with no reason, in a body or in line', async () => {
    const origin = await serve((_req, res) => res.write('open'));
    const api = throttleFetch({ concurrency: 1, fetch });
    const controller = new PolyfillController();
    const init = { signal: controller.signal as never };
    const calls = [(await api(origin, init)).text(), api(origin, init)];
    controller.abort();
    const names = await Promise.all(calls.map((call) => call.catch(({ name }) => name)));
    expect([names, throttleOf(api).activeCount]).toEqual([['AbortError', 'AbortError'], 0]);
  });
});

describe.each<[string, typeof fetch]>([
  ["Node's fetch", fetch],
  ['node-fetch', nodeFetch as never],
  ['minipass-fetch', minipassFetch as never],
])('over %s', (_, fetch) => {
  const long = 'x'.repeat(300_000);

  it('four calls that read only the status all finish under a cap of 2', async () => {
    const origin = await serve((_req, res) => res.end('small'));
    const api = throttleFetch({ concurrency: 2, unreadTimeout: Infinity, fetch });
    const responses = await Promise.all([1, 2, 3, 4].map(() => api(origin)));
    await throttleOf(api).whenIdle();
    expect(await Promise.all(responses.map((response) => response.text()))).toEqual(Array(4).fill('small'));
  });

  it('a body that is being read holds its slot', async () => {
    const opened = deferred<ServerResponse>();
    const origin = await serve((_req, res) => (res.write('slow'), opened.resolve(res)));
    const api = throttleFetch({ concurrency: 1, fetch });
    const reading = (await api(origin)).text();
    const whileOpen = throttleOf(api).activeCount;
    (await opened.promise).end();
    const text = await reading;
    expect({ whileOpen, text, after: throttleOf(api).activeCount }).toEqual({
      whileOpen: 1,
      text: 'slow',
      after: 0,
    });
  });

  it('retryAfter and retryIf can both read a long body, and the caller still gets all of it', async () => {
    const origin = await serve((_req, res) => res.writeHead(400).end(long));
    const lengths: number[] = [];
    const read = async ({ response }: { response?: Response }) =>
      void lengths.push((await response!.text()).length);
    const api = throttleFetch({
      concurrency: 1,
      readAhead: 1000,
      retries: 1,
      retryAfter: read,
      retryIf: read,
      fetch,
    });
    lengths.push((await (await api(origin)).text()).length);
    expect(lengths).toEqual([long.length, long.length, long.length]);
  });

  it.each(['the caller', 'retryAfter'])(
    'bodyTimeout fails a read by %s, and closes the connection',
    async (reader) => {
      const closed = deferred<unknown>();
      const origin = await serve((_req, res) => (res.write('start'), closed.resolve(once(res, 'close'))));
      const retryAfter = async ({ response }: { response: Response }) => void (await response.text());
      const api = throttleFetch({
        concurrency: 1,
        bodyTimeout: 20,
        fetch,
        ...(reader === 'retryAfter' && { retryAfter }),
      });
      await expect(api(origin).then((response) => response.text())).rejects.toBeInstanceOf(TimeoutError);
      await closed.promise;
      expect(throttleOf(api).activeCount).toBe(0);
    },
  );
});

it('openapi-fetch gets its own fields through to the underlying fetch', async () => {
  const { origin } = await serveBusy(1);
  const seen: unknown[] = [];
  const api = throttleFetch({ retries: 1, fetch: (input: any) => (seen.push(input.next), fetch(input)) });
  const client = createClient<any>({ baseUrl: origin, fetch: api });
  const { data } = await client.PUT('/orders', { body: { id: 1 }, next: 'mine' });
  expect({ data, seen }).toEqual({ data: { body: '{"id":1}' }, seen: ['mine', 'mine'] });
});

describe('msw', () => {
  it('mocks a throttle that is made later or follows the global, and one that passes it by warns', async () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    // Whatever is not mocked reaches this server, and no other.
    const origin = await serve((_req, res) => res.end('real'));
    const early = throttleFetch();
    const options = { concurrency: 1, retries: 1 };
    const following = throttleFetch({ ...options, fetch: (...args) => fetch(...args) });
    let calls = 0;
    const mock = setupServer(
      http.put(origin, async ({ request }) =>
        calls++ % 2
          ? HttpResponse.text(await request.text())
          : HttpResponse.text('busy', { status: 429, headers: { 'retry-after-ms': '1' } }),
      ),
    );
    mock.listen({ onUnhandledRequest: 'error' });
    try {
      for (const api of [following, throttleFetch(options)]) {
        const response = await api(new Request(origin, { method: 'PUT', body: 'mocked' }));
        expect([await response.text(), throttleOf(api).activeCount]).toEqual(['mocked', 0]);
      }
      expect([calls, warn.mock.calls.length]).toEqual([4, 0]);
      expect([await (await early(origin)).text(), warn.mock.calls.length]).toEqual(['real', 1]);
    } finally {
      mock.close();
    }
  });
});

it.each([false, 'draft-6', 'draft-7', 'draft-8'] as const)(
  "uses all of express-rate-limit's quota and no more, with standardHeaders %p",
  async (standardHeaders) => {
    const quota = rateLimit({ limit: 5, windowMs: 60_000, standardHeaders, legacyHeaders: !standardHeaders });
    const origin = await serve(express().use(quota, (_req, res) => void res.end()));
    const api = throttleFetch({ rate: 'auto' });
    const calls = Array.from({ length: 20 }, () => api(origin).then(({ status }) => status, String));
    await Promise.all(calls.slice(0, 5));
    throttleOf(api).cancelWaiters('waited');
    expect(await Promise.all(calls)).toEqual([...Array(5).fill(200), ...Array(15).fill('waited')]);
  },
);

it('closes the connection of an attempt that times out', async () => {
  const closed = deferred<unknown>();
  // The time runs out once the server has the request.
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });
  const origin = await serve(
    (_req, res) => (jest.advanceTimersByTime(100), closed.resolve(once(res, 'close'))),
  );
  await expect(throttleFetch({ attemptTimeout: 100 })(origin)).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  jest.useRealTimers();
  await closed.promise;
});
