import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { type FailedAttempt, throttleFetch, throttleOf, TimeoutError } from '../../lib/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';
import { advance, empty, throttled } from './support.js';

beforeEach(() => {
  jest.useFakeTimers();
  jest.spyOn(Math, 'random').mockReturnValue(0);
});
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

const refusal = (seconds: number) => empty(429, { 'retry-after': String(seconds) });
const usedUp = { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '3' };

describe('a refusal', () => {
  it.each<[number, Record<string, string>, number | undefined, number]>([
    [429, { 'retry-after-ms': '250' }, 250, 250],
    [529, {}, 500, 0],
    [429, {}, 500, 0],
    [403, { 'retry-after': '2' }, 2000, 2000],
    [403, { 'retry-after': '0' }, undefined, 0],
    [403, { ...usedUp, 'retry-after': '0' }, 500, 0],
    [403, usedUp, 3000, 3000],
    [403, { 'x-ratelimit-remaining': '0' }, 500, 0],
    [429, { ...usedUp, 'retry-after': '1' }, 1000, 1000],
    [429, { ratelimit: 'a;r=0;t=2, b;r=0;t=4, c;r=1;t=9, d;r=0' }, 4000, 4000],
    [403, {}, undefined, 0],
    [403, { ...usedUp, 'x-ratelimit-remaining': '1' }, undefined, 0],
    [404, usedUp, undefined, 0],
    [429, { 'retry-after': '60' }, 60_000, 60_000],
    [429, { 'retry-after': '7200' }, undefined, 60_000],
  ])('%p with %j is retried after %p ms, and pauses for %p', async (status, headers, retryAt, pause) => {
    const { get, calls } = throttled({ retries: 3 });
    const [result] = get('a/refused');
    await flush();
    calls[0]!.answer(empty(status, headers));
    await flush();
    expect(result!.value?.status).toBe(retryAt ? undefined : status);
    get('a/next');
    await advance(100_000);
    const sentAt = (path: string) => calls.slice(1).find(({ url }) => url.endsWith(path))?.at;
    expect([sentAt('refused'), sentAt('next')]).toEqual([retryAt, pause]);
  });

  it('from a mock whose headers are a Map of numbers is delivered, and obeyed', async () => {
    const { get, calls, times } = throttled({});
    const [result] = get('a/1');
    await flush();
    calls[0]!.answer({ status: 429, headers: new Map([['retry-after', 2]]) } as never);
    await flush();
    get('a/2');
    await advance(5000);
    expect({ status: result!.value.status, times: times() }).toEqual({ status: 429, times: [0, 2000] });
  });

  it('backs off from a hint of 0, up to 30 s', async () => {
    const times: number[] = [];
    const start = Date.now();
    track(
      throttleFetch({ retries: 8, fetch: async () => (times.push(Date.now() - start), refusal(0)) })(
        'http://a/',
      ),
    );
    await advance(200_000);
    expect(times).toEqual([0, 500, 1500, 3500, 7500, 15_500, 31_500, 61_500, 91_500]);
  });

  it('spreads the retries that were paused together, in their order', async () => {
    const { get, calls, times, urls } = throttled({ retries: 1 });
    get(...Array.from({ length: 50 }, (_, i) => `a/${i}`));
    await flush();
    for (const call of calls.toReversed()) call.answer(refusal(1));
    await advance(5000);
    expect(times().slice(50)).toEqual(Array.from({ length: 50 }, (_, i) => 1000 + 10 * i));
    expect(urls().slice(50)).toEqual(urls().slice(0, 50));
  });

  it('lets a short back-off end before a long one, and a retry follow a new request at once', async () => {
    const { get, calls, urls, times } = throttled({ retries: 1 });
    get('a/long', 'a/short');
    await flush();
    calls[0]!.answer(empty(503));
    await advance(100);
    jest.spyOn(Math, 'random').mockReturnValue(1);
    calls[1]!.answer(empty(503));
    await advance(249);
    get('a/new');
    await advance(1000);
    expect([urls().slice(2), times().slice(2)]).toEqual([
      ['a/new', 'a/short', 'a/long'],
      [349, 350, 500],
    ]);
  });

  it('keeps the place of a call whose first retry went at once, for its second', async () => {
    const { get, calls, urls } = throttled({ retries: 2 });
    get('a/older', 'a/newer');
    await flush();
    calls[0]!.answer(empty(503));
    await advance(500);
    calls[1]!.answer(refusal(1));
    calls[2]!.answer(refusal(1));
    await advance(2000);
    expect(urls().slice(3)).toEqual(['a/older', 'a/newer']);
  });

  it('asks a rate source once for a retry', async () => {
    const acquire = jest.fn(async () => {});
    const { get, calls, times } = throttled({ retries: 1, rate: { acquire } });
    get('a/1');
    await flush();
    calls[0]!.answer(refusal(1));
    await advance(2000);
    expect([times(), acquire.mock.calls.length]).toEqual([[0, 1000], 2]);
  });

  it('that comes late stops the key no longer than maxRetryAfter, though its own retry waits in full', async () => {
    const { get, calls, urls, times } = throttled({ retries: 1, maxRetryAfter: 5000 });
    get('a/1', 'a/2');
    await flush();
    calls[0]!.answer(refusal(5));
    await advance(4000);
    calls[1]!.answer(refusal(5));
    await advance(10_000);
    expect([urls().slice(2), times().slice(2)]).toEqual([
      ['a/1', 'a/2'],
      [5000, 9000],
    ]);
  });

  it('that comes after an earlier pause has ended pauses in full', async () => {
    const { get, calls, times } = throttled({ maxRetryAfter: 5000 });
    get('a/1', 'a/2');
    await flush();
    calls[0]!.answer(refusal(4));
    await advance(4000);
    calls[1]!.answer(refusal(5));
    await flush();
    get('a/3');
    await advance(10_000);
    expect(times()).toEqual([0, 0, 9000]);
  });

  it('stops a request that was granted in the same tick, and spends none of its retries or room', async () => {
    const { get, calls, times } = throttled({ maxWaiters: 0 });
    get('a/1');
    await flush();
    calls[0]!.answer(refusal(1));
    get('a/2');
    await advance(1000);
    expect(times()).toEqual([0, 1000]);
  });

  it.each([
    ['the origin that answered', {}, 1000],
    [
      'no other key, where keys are not origins',
      { key: ({ url }: { url: string }) => new URL(url).origin },
      0,
    ],
  ])('after a redirect pauses %s', async (_, options, pause) => {
    const { get, calls, times } = throttled(options);
    get('a/1');
    await flush();
    calls[0]!.answer(
      Object.defineProperties(refusal(1), { redirected: { value: true }, url: { value: 'http://b/' } }),
    );
    await flush();
    get('b/1');
    await advance(1000);
    expect(times()).toEqual([0, pause]);
  });
});

describe('retryIf', () => {
  it('can retry a POST and an error, and is asked only while a retry is possible', async () => {
    const seen: unknown[] = [];
    const { limited, calls, times } = throttled({
      retries: 2,
      retryIf: async ({ response, ...rest }) => !!seen.push({ text: await response?.text(), ...rest }),
    });
    const result = track(limited('http://a/', { method: 'post', body: 'x' }));
    for (const answer of [
      () => new Response('bad', { status: 400 }),
      () => Promise.reject('offline'),
      () => empty(500),
    ]) {
      await flush();
      calls.at(-1)!.answer(answer() as Response);
      await advance(0);
      await jest.advanceTimersToNextTimerAsync();
    }
    expect(seen).toEqual([
      { text: 'bad', error: undefined, method: 'POST', attempt: 1 },
      { text: undefined, error: 'offline', method: 'POST', attempt: 2 },
    ]);
    expect([times(), result.value.status]).toEqual([[0, 500, 1500], 500]);
  });

  it.each<[string, RequestInit, Response]>([
    ['a status under 400', {}, empty(399)],
    ['a hint past maxRetryAfter', {}, refusal(61)],
    ['a stream', { method: 'PUT', body: new ReadableStream() }, empty(500)],
  ])('is not asked about %s', async (_, init, answer) => {
    const retryIf = jest.fn(() => true);
    const api = throttleFetch({ retries: 1, retryIf, fetch: async () => answer });
    expect([await api('http://a/', init), retryIf.mock.calls]).toEqual([answer, []]);
  });

  it("is not asked about the caller's abort, which rejects as fetch does", async () => {
    const retryIf = jest.fn(() => true);
    const controller = new AbortController();
    const fetch = () => (controller.abort('stop'), Promise.reject('aborted by fetch'));
    const api = throttleFetch({ retries: 1, retryIf, fetch });
    await expect(api('http://a/', { signal: controller.signal })).rejects.toBe('aborted by fetch');
    expect(retryIf).not.toHaveBeenCalled();
  });

  it('holds no slot, changes no pause, and leaves the body whole when it declines', async () => {
    const verdict = deferred<boolean>();
    const { get, calls, urls, times } = throttled({
      concurrency: 1,
      retries: 1,
      retryIf: async ({ response }) => !!(await response!.text()) && verdict.promise,
    });
    const [result] = get('a/1', 'a/2', 'b/1');
    await flush();
    const answer = new Response('busy', { status: 429, headers: { 'retry-after': '1' } });
    calls[0]!.answer(answer);
    await flush();
    expect(urls()).toEqual(['a/1', 'b/1']);
    calls[1]!.answer(empty());
    verdict.resolve(false);
    await advance(1000);
    expect([await result!.value.text(), times()]).toEqual(['busy', [0, 0, 1000]]);
  });

  it.each<[string, (controller: AbortController) => boolean | Promise<boolean>]>([
    [
      'throws',
      () => {
        throw 'stop';
      },
    ],
    ['hangs past an abort', (controller) => (controller.abort('stop'), deferred<boolean>().promise)],
    ['is overtaken by an abort', (controller) => (controller.abort('stop'), true)],
  ])('that %s rejects the call, and closes the response', async (_, decide) => {
    const cancel = jest.fn<() => void>();
    const controller = new AbortController();
    const api = throttleFetch({
      retries: 1,
      retryIf: () => decide(controller),
      fetch: async () => new Response(new ReadableStream({ cancel }), { status: 500 }),
    });
    const result = track(api('http://a/', { signal: controller.signal }));
    await flush();
    expect([result.error, cancel.mock.calls.length, throttleOf(api).activeCount]).toEqual(['stop', 1, 0]);
  });
});

describe('attemptTimeout', () => {
  it('counts from the send, aborts the attempt, retries it and pauses nobody else', async () => {
    const { get, calls, urls, times } = throttled({
      concurrency: 1,
      attemptTimeout: 100,
      retries: 1,
      name: 'api',
    });
    const [first, second] = get('a/1', 'a/2');
    await advance(199);
    calls[1]!.answer(empty());
    await advance(1000);
    expect([urls(), times(), second!.value.status]).toEqual([['a/1', 'a/2', 'a/1'], [0, 100, 600], 200]);
    expect(first!.error).toBeInstanceOf(TimeoutError);
    expect(first!.error.message).toMatch(/100 ms .* throttleFetch "api": the server did not answer$/);
    expect(calls.map(({ init }) => init!.signal!.reason?.name)).toEqual([
      'TimeoutError',
      undefined,
      'TimeoutError',
    ]);
  });

  it('retries no POST, tells retryIf, and closes a response that comes too late', async () => {
    const retryIf = jest.fn((_: FailedAttempt) => false);
    for (const options of [{}, { retryIf }]) {
      const { limited, calls } = throttled({ attemptTimeout: 100, retries: 1, ...options });
      const { signal } = new AbortController();
      const result = track(limited('http://a/', { method: 'POST', signal }));
      await advance(1000);
      const cancel = jest.fn<() => void>();
      calls[0]!.answer(new Response(new ReadableStream({ cancel })));
      await flush();
      expect([calls.length, calls[0]!.init!.method, result.error.name]).toEqual([1, 'POST', 'TimeoutError']);
      expect([cancel.mock.calls.length, listenerCount(signal)]).toEqual([1, 0]);
    }
    expect(retryIf.mock.calls[0]![0].error).toBeInstanceOf(TimeoutError);
  });

  it("leaves the body to the caller's signal alone", async () => {
    const { limited, calls } = throttled({ attemptTimeout: 100 });
    const controller = new AbortController();
    const result = track(limited('http://a/', { signal: controller.signal }));
    await flush();
    calls[0]!.answer(new Response(new ReadableStream()));
    await advance(1000);
    const { signal } = calls[0]!.init!;
    expect([result.state, signal!.aborted, jest.getTimerCount()]).toEqual(['fulfilled', false, 0]);
    controller.abort('stop');
    expect(signal!.reason).toBe('stop');
  });

  it.each<[string, () => Promise<Response>, unknown]>([
    ['a response with no body', async () => empty(), undefined],
    ['a failure', () => Promise.reject('offline'), 'offline'],
    [
      'a fetch that throws',
      () => {
        throw 'broken';
      },
      'broken',
    ],
  ])('leaves nothing behind after %s', async (_, fetch, error) => {
    const { signal } = new AbortController();
    const result = track(throttleFetch({ attemptTimeout: 100, retries: 1, fetch })('http://a/', { signal }));
    await flush();
    expect([result.error, listenerCount(signal), jest.getTimerCount()]).toEqual([error, 0, 0]);
  });
});

describe('a 500 with Retry-After, under retryIf', () => {
  async function failOnce(seconds: string) {
    const throttle = throttled({ retries: 1, retryIf: () => true });
    const [result] = throttle.get('a/1');
    await advance(0);
    throttle.calls[0]!.answer(empty(500, { 'retry-after': seconds }));
    await advance(0);
    throttle.get('a/2');
    await advance(10_000);
    return { times: throttle.times(), result: result! };
  }

  it('is retried when it asks, and pauses nobody else', async () => {
    expect((await failOnce('5')).times).toEqual([0, 0, 5000]);
  });

  it('is delivered if it asks for longer than maxRetryAfter', async () => {
    const { times, result } = await failOnce('61');
    expect([times, result.value.status]).toEqual([[0, 0], 500]);
  });
});
