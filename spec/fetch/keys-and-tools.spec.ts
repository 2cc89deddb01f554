import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { AbortController as PolyfillController } from 'abort-controller';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { inspect } from 'node:util';
import { reactive } from 'vue';
import { enableMetrics } from '../../lib/diagnostics/index.js';
import { type RequestSummary, throttleFetch, throttleOf, type RatedFetchOptions } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { advance, empty, throttled } from './support.js';

const realFetch = globalThis.fetch;
const spyOnWarnings = () => jest.spyOn(console, 'warn').mockImplementation(() => {}).mock.calls;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
  globalThis.fetch = realFetch;
});

describe('keys', () => {
  it.each<[RatedFetchOptions, string]>([
    [{}, 'a/1 a/2 a/3 b/1 b/2'],
    [{ perKey: {} }, 'a/1 a/2 b/1 a/3 b/2'],
    [{ key: ({ url }) => url.at(-1) }, 'a/1 a/2 a/3 b/1 b/2'],
    [{ key: ({ url }) => url.includes('b') }, 'a/1 a/2 b/1 a/3 b/2'],
  ])('with %p go in the order %s', async (options, order) => {
    const { get, calls, urls } = throttled({ concurrency: 1, ...options });
    get('a/1', 'a/2', 'a/3', 'b/1', 'b/2');
    for (let index = 0; index < 5; index++) {
      await flush();
      calls[index]!.answer(empty());
    }
    expect(urls().join(' ')).toBe(order);
  });

  it('each have a cap, which covers bodies, and their own maxWaiters', async () => {
    const { get, calls, urls } = throttled({ perKey: { concurrency: 1 }, maxWaiters: 1 });
    const results = get('a/1', 'a/2', 'a/3', 'b/1', 'b/2');
    await flush();
    calls[0]!.answer(new Response(new ReadableStream()));
    await advance(5000);
    expect(urls()).toEqual(['a/1', 'b/1']);
    expect(results.map(({ state }) => state)).toEqual([
      'fulfilled',
      'pending',
      'rejected',
      'pending',
      'pending',
    ]);
  });

  it('without key or perKey, share maxWaiters and take no turns', async () => {
    const { get, calls, urls } = throttled({ concurrency: 1, maxWaiters: 3 });
    const results = get('a/1', 'b/1', 'b/2', 'c/1', 'd/1');
    for (let index = 0; index < 3; index++) {
      await flush();
      calls[index]!.answer(empty());
    }
    await flush();
    expect([urls(), results[4]!.error.name]).toEqual([['a/1', 'b/1', 'b/2', 'c/1'], 'OverloadError']);
  });

  it('own their pauses', async () => {
    const { get, calls, urls } = throttled({ key: ({ url }) => url.at(-1) });
    get('a/x');
    await flush();
    calls[0]!.answer(empty(429, { 'retry-after': '1' }));
    await flush();
    get('b/x', 'a/y');
    await flush();
    expect(urls()).toEqual(['a/x', 'a/y']);
  });

  it('are one for all URLs that have no origin', async () => {
    const keys: unknown[] = [];
    const api = throttleFetch({
      perKey: { rate: { acquire: async ({ key }) => keys.push(key) } },
      fetch: async () => empty(),
    });
    for (const url of ['/relative', 'http://', 'HTTP://A:80/x', 'https://a:8/x']) await api(url);
    expect(keys).toEqual(['', '', 'http://a', 'https://a:8']);
  });
});

describe('key and cost', () => {
  it('are told of the request once, whatever its form', async () => {
    const seen: unknown[] = [];
    const note = ({ url, method, headers, body }: RequestSummary) =>
      void seen.push([url, method, headers.get('x'), body]);
    const fetch = async () => empty(503);
    track(
      throttleFetch({ key: note, retries: 1, fetch })(new URL('http://a/1'), {
        method: 'put',
        headers: [['x', '1']],
        body: 'b',
      }),
    );
    const api = throttleFetch({ cost: note, fetch });
    track(api(new Request('http://a/2', { method: 'POST', headers: { x: '2' }, body: 'b' })));
    track(api('http://a/3'));
    await advance(1000);
    expect(seen).toEqual([
      ['http://a/1', 'PUT', '1', 'b'],
      ['http://a/2', 'POST', '2', undefined],
      ['http://a/3', 'GET', null, undefined],
    ]);
  });

  it('count by position in a list of rates and in a source', async () => {
    const acquire = jest.fn(async (_: { weight?: number | undefined }) => {});
    const { get, times } = throttled({
      rate: [{ acquire }, { limit: 100, interval: 1000 }],
      perKey: { rate: { limit: 2, interval: 300 } },
      cost: () => [7, 30, 1],
    });
    get('a/1', 'a/2', 'a/3', 'a/4');
    await advance(2000);
    expect([times(), acquire.mock.calls[0]![0].weight]).toEqual([[0, 0, 300, 1000], 7]);
  });

  it('give a source a weight of 1 by default', async () => {
    const acquire = jest.fn(async (_: { weight?: number | undefined }) => {});
    throttled({ rate: { acquire } }).get('a/1');
    await advance(0);
    expect(acquire.mock.calls[0]![0].weight).toBe(1);
  });

  it.each<[RatedFetchOptions, RegExp]>([
    [{ cost: () => 11 }, /^cost must be at most 10, got 11/],
    [{ cost: () => [1, 1] }, /^cost.length must be 1/],
    [{ key: () => JSON.parse('{') }, /JSON/],
  ])('reject the call, and take nothing, for %p', async (options, message) => {
    const { limited, calls } = throttled({ rate: { limit: 10, interval: 100 }, ...options });
    await expect(limited('http://a/')).rejects.toThrow(message);
    expect([calls, throttleOf(limited).activeCount]).toEqual([[], 0]);
  });
});

describe('key, cost and priority', () => {
  const names = ['key', 'cost', 'priority'];
  const rate = { limit: 10, interval: 100 };

  it.each(names)("%s gets the caller's own init, or none", async (name) => {
    const seen: unknown[] = [];
    const { limited } = throttled({ rate, [name]: ({ init }: RequestSummary) => void seen.push(init) });
    const init = { priority: 'high', tenant: 'acme' } as RequestInit;
    track(limited('http://a/', init));
    track(limited(new Request('http://a/')));
    expect(seen[0]).toBe(init);
    expect(seen).toEqual([init, undefined]);
  });

  it.each(names)('an async %s rejects the call, and its own failure is handled', async (name) => {
    const failure = Promise.reject(new Error('no tenant'));
    const then = jest.spyOn(failure, 'then');
    const { limited, calls } = throttled({ rate, [name]: () => failure });
    await expect(limited('http://a/')).rejects.toThrow(`${name} must be synchronous`);
    expect(then).toHaveBeenCalledWith(expect.anything(), expect.any(Function));
    expect(calls).toEqual([]);
  });
});

describe('priority', () => {
  const priority = ({ url }: RequestSummary) => (url.includes('urgent') ? 1 : undefined);

  it("goes before the keys' turns", async () => {
    const { get, calls, urls } = throttled({ concurrency: 1, perKey: {}, priority });
    get('a/1', 'b/1', 'a/urgent1', 'a/urgent2', 'c/1');
    for (let index = 0; index < 5; index++) {
      await flush();
      calls[index]!.answer(empty());
    }
    expect(urls()).toEqual(['a/1', 'a/urgent1', 'a/urgent2', 'b/1', 'c/1']);
  });

  it('is kept by a retry, with its place among its equals', async () => {
    const { get, calls, urls } = throttled({ concurrency: 1, retries: 1, priority });
    get('a/urgent1', 'a/plain', 'a/urgent2');
    for (let index = 0; index < 4; index++) {
      await advance(1000);
      calls[index]!.answer(index === 0 ? empty(429, { 'retry-after': '1' }) : empty());
    }
    expect(urls()).toEqual(['a/urgent1', 'a/urgent1', 'a/urgent2', 'a/plain']);
  });

  it.each([NaN, 'high', null])('of %p rejects the call', async (value) => {
    const { limited } = throttled({ priority: () => value as never });
    await expect(limited('http://a/')).rejects.toThrow(/^priority must be a number/);
  });
});

describe('options', () => {
  it.each<[string, unknown]>([
    ['key', { key: 'origin' }],
    ['cost', { cost: 5 }],
    ['priority', { priority: 1 }],
    ['retryIf', { retryIf: true }],
    ['retryAfter', { retryAfter: 1000 }],
    ['attemptTimeout', { attemptTimeout: 0 }],
    ['rate', { rate: 'automatic' }],
    ['perOrigin', { perOrigin: true, perKey: {} }],
    ['perOrigin', { perOrigin: true, key() {} }],
  ])('names %s in refusing %j', (name, options) => {
    expect(() => throttleFetch(options as never)).toThrow(new RegExp(`^${name} must be \\w`));
  });

  it('says so if fetch gives no response, as a bare mock does', async () => {
    const api = throttleFetch({ concurrency: 1, fetch: jest.fn<typeof fetch>() });
    await expect(api('http://a/')).rejects.toThrow('the result of fetch must be a Response, got undefined');
    expect(throttleOf(api).activeCount).toBe(0);
  });

  it('warns once of one that it does not know, and of no other', () => {
    const warnings = spyOnWarnings();
    const known: Record<keyof RatedFetchOptions, undefined> = {
      ...{
        name: undefined,
        maxWaiters: undefined,
        concurrency: undefined,
        rate: undefined,
        perKey: undefined,
      },
      ...{ key: undefined, cost: undefined, perOrigin: undefined, retries: undefined, retryIf: undefined },
      ...{ attemptTimeout: undefined, maxRetryAfter: undefined, releaseOn: undefined, readAhead: undefined },
      ...{ unreadTimeout: undefined, fetch: undefined, semaphore: undefined, priority: undefined },
      ...{ retryAfter: undefined, bodyTimeout: undefined },
    };
    for (let times = 0; times < 2; times++) throttleFetch({ ...known, concurency: 2 } as never);
    expect(warnings).toEqual([[expect.stringMatching(/throttleFetch .*"concurency"/)]]);
  });
});

describe('the global fetch', () => {
  const answering = (status: number) => async () => empty(status);

  it('is the one at creation, with one warning if a mock replaces it', async () => {
    const warnings = spyOnWarnings();
    globalThis.fetch = answering(201);
    const api = throttleFetch();
    await api('http://a/');
    globalThis.fetch = throttleFetch();
    await api('http://a/');
    expect(warnings).toEqual([]);
    globalThis.fetch = answering(202);
    expect([(await api('http://a/')).status, (await api('http://a/')).status]).toEqual([201, 201]);
    expect(warnings).toEqual([[expect.stringContaining('fetch: (...args) => fetch(...args)')]]);
  });

  it('is looked up at the first call if there was none, and is never the throttle itself', async () => {
    const warnings = spyOnWarnings();
    globalThis.fetch = undefined as never;
    const api = throttleFetch();
    await expect(api('http://a/')).rejects.toThrow('fetch must be a function, got undefined');
    globalThis.fetch = api;
    await expect(api('http://a/')).rejects.toThrow('fetch must be a function');
    globalThis.fetch = answering(201);
    expect([(await api('http://a/')).status, warnings]).toEqual([201, []]);
  });
});

describe('throttleOf', () => {
  it('counts and cancels those that wait for a slot, a pause or a back-off', async () => {
    const { limited, get, calls } = throttled({ concurrency: 1, retries: 1, name: 'api' });
    const throttle = throttleOf(limited);
    const results = get('a/backs-off', 'b/paused', 'c/active', 'c/queued');
    for (const answer of [empty(503), empty(429, { 'retry-after': '9' })]) {
      await flush();
      calls.at(-1)!.answer(answer);
    }
    await flush();
    expect([throttle.activeCount, throttle.queueLength]).toEqual([1, 3]);
    const { cancelWaiters } = throttle;
    cancelWaiters();
    await flush();
    const cancelled = 'Cancelled while waiting for throttleFetch "api"';
    expect(results.map(({ error }) => error?.message)).toEqual([cancelled, cancelled, undefined, cancelled]);
    expect([throttle.activeCount, throttle.queueLength, jest.getTimerCount()]).toEqual([1, 0, 0]);
  });

  it('is not idle while a request is sent, backs off, asks retryIf or has an open body', async () => {
    const verdict = deferred<boolean>();
    const { limited, get, calls } = throttled({ concurrency: 1, retries: 1, retryIf: () => verdict.promise });
    const { whenIdle, cancelWaiters } = throttleOf(limited);
    await whenIdle();
    const [result] = get('a/1');
    const idle = track(whenIdle());
    cancelWaiters();
    const steps = [
      () => calls[0]!.answer(empty(503)),
      () => verdict.resolve(true),
      () => advance(500),
      () => calls[1]!.answer(new Response(new ReadableStream())),
    ];
    for (const step of steps) {
      await advance(0);
      await step();
      await advance(0);
      expect(idle.state).toBe('pending');
    }
    await result!.value.body!.cancel();
    await flush();
    expect(idle.state).toBe('fulfilled');
  });

  it('is idle once its last call has failed, and a wait for that can time out', async () => {
    const { limited, get, calls } = throttled({});
    get('a/1');
    const impatient = track(throttleOf(limited).whenIdle({ timeout: 10 }));
    const patient = track(throttleOf(limited).whenIdle());
    await advance(10);
    expect({ error: impatient.error.name, queued: throttleOf(limited).queueLength }).toEqual({
      error: 'TimeoutError',
      queued: 0,
    });
    calls[0]!.answer(Promise.reject('offline') as never);
    await flush();
    expect(patient.state).toBe('fulfilled');
  });

  it.each([undefined, realFetch])('refuses %p', (api) => {
    expect(() => throttleOf(api as never)).toThrow(/^api must be a function from throttleFetch/);
  });
});

describe("users' tools", () => {
  it('show its state, and can wrap it', () => {
    const { limited, get } = throttled({ concurrency: 1, name: 'api' });
    get('a/1', 'a/2', 'a/3');
    const state = reactive({ limited, throttle: throttleOf(limited) });
    for (const target of [state.limited, state.throttle]) {
      expect(inspect(target)).toBe("throttleFetch { name: 'api', activeCount: 1, queueLength: 2 }");
      expect(JSON.parse(JSON.stringify(target))).toEqual({ name: 'api', activeCount: 1, queueLength: 2 });
    }
  });

  it("abort a queued request through a polyfill's signal", async () => {
    const { limited, get } = throttled({ concurrency: 1 });
    get('a/1');
    const controller = new PolyfillController();
    const result = track(limited('http://a/2', { signal: controller.signal as never }));
    controller.abort();
    await flush();
    expect(result.error.name).toBe('AbortError');
  });

  it('see one acquire and one release for each attempt of a named throttle', async () => {
    const events: unknown[] = [];
    const note = (message: unknown, channel: unknown) =>
      events.push([channel, (message as { name: string }).name]);
    const channels = ['unpark:acquire', 'unpark:release'];
    for (const channel of channels) subscribe(channel, note);
    const metrics = enableMetrics();
    track(
      throttleFetch({ name: 'api', retries: 1, attemptTimeout: 99, fetch: async () => empty(503) })(
        'http://a/',
      ),
    );
    await advance(1000);
    metrics[Symbol.dispose]();
    for (const channel of channels) unsubscribe(channel, note);
    expect(events).toEqual([...channels, ...channels].map((channel) => [channel, 'api']));
  });
});

describe('a named throttle publishes on unpark:reject', () => {
  type Setup = ReturnType<typeof throttled> & { send: () => void; abort: () => void };

  const refuseFirst = async ({ send, calls }: Setup, response: Response) => {
    send();
    await flush();
    calls[0]!.answer(response);
    await advance(100);
  };

  it.each<[string, (setup: Setup) => unknown, object[]]>([
    ['an abort beforehand', ({ abort, send }) => (abort(), send()), [{ reason: 'abort', waitTime: 0 }]],
    ['an overload', ({ get }) => get('a/1', 'a/2', 'a/3'), [{ reason: 'overload', waitTime: 0 }]],
    [
      'an abort in line',
      async ({ get, send, abort }) => (get('a/1'), send(), await advance(100), abort()),
      [{ reason: 'abort', waitTime: 100 }],
    ],
    [
      'an abort in a pause',
      async (setup) => (await refuseFirst(setup, empty(429, { 'retry-after': '9' })), setup.abort()),
      [{ reason: 'abort', waitTime: 100 }],
    ],
    [
      'an abort in a back-off',
      async (setup) => (await refuseFirst(setup, empty(503)), setup.abort()),
      [{ reason: 'abort', waitTime: 100 }],
    ],
    [
      'cancelWaiters in a back-off',
      async (setup) => (await refuseFirst(setup, empty(503)), throttleOf(setup.limited).cancelWaiters()),
      [{ reason: 'abort', waitTime: 100 }],
    ],
    [
      'nothing for an abort of a request that was sent',
      async ({ send, abort }) => (send(), await flush(), abort()),
      [],
    ],
    ['nothing for attemptTimeout', ({ send }) => (send(), advance(5000)), []],
  ])('%s', async (_, act, expected) => {
    const events: unknown[] = [];
    const note = (message: unknown) => events.push(message);
    subscribe('unpark:reject', note);
    const metrics = enableMetrics();
    const throttle = throttled({
      name: 'api',
      concurrency: 1,
      maxWaiters: 1,
      retries: 1,
      attemptTimeout: 999,
    });
    const controller = new AbortController();
    const send = () => void track(throttle.limited('http://a/', { signal: controller.signal }));
    await act({ ...throttle, send, abort: () => controller.abort() });
    await flush();
    metrics[Symbol.dispose]();
    unsubscribe('unpark:reject', note);
    expect(events).toEqual(expected.map((event) => ({ kind: 'throttleFetch', name: 'api', ...event })));
  });
});
