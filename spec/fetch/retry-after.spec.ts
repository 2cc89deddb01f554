import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { type RatedFetchOptions, throttleFetch, throttleOf } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { advance, empty, throttled } from './support.js';

beforeEach(() => {
  jest.useFakeTimers();
  jest.spyOn(Math, 'random').mockReturnValue(0);
});
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

const twoSeconds = { 'retry-after': '2' };
const usedUp = { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': '3' };

/** Answers one call with `response`, and then makes another. Gives when the retry and that other call were sent. */
async function after(response: Response, options: RatedFetchOptions, init: RequestInit = {}) {
  const { limited, get, calls } = throttled({ retries: 1, ...options });
  const result = track(limited('http://a/first', init));
  await flush();
  calls[0]!.answer(response);
  await flush();
  get('a/next');
  await flush();
  calls.find(({ url }) => url.endsWith('next'))?.answer(empty());
  await advance(100_000);
  const sentAt = (path: string) => calls.slice(1).find(({ url }) => url.endsWith(path))?.at;
  return { retryAt: sentAt('first'), nextAt: sentAt('next'), error: result.error };
}

describe('what it returns', () => {
  it.each([
    { verdict: 30_000, status: 429, headers: {}, retryAt: 30_000, nextAt: 30_000 },
    { verdict: 700, status: 200, headers: twoSeconds, retryAt: 700, nextAt: 700 },
    { verdict: 60_001, status: 200, headers: {}, retryAt: undefined, nextAt: 60_000 },
    { verdict: Infinity, status: 200, headers: {}, retryAt: undefined, nextAt: 60_000 },
    { verdict: 0, status: 200, headers: twoSeconds, retryAt: 500, nextAt: 0 },
    { verdict: true, status: 200, headers: {}, retryAt: 500, nextAt: 0 },
    { verdict: true, status: 200, headers: twoSeconds, retryAt: 2000, nextAt: 2000 },
    { verdict: true, status: 400, headers: usedUp, retryAt: 3000, nextAt: 3000 },
    { verdict: false, status: 429, headers: twoSeconds, retryAt: undefined, nextAt: 0 },
    { verdict: undefined, status: 429, headers: twoSeconds, retryAt: 2000, nextAt: 2000 },
    { verdict: undefined, status: 200, headers: twoSeconds, retryAt: undefined, nextAt: 0 },
  ])('$verdict, for a $status with $headers', async ({ verdict, status, headers, retryAt, nextAt }) => {
    for (const retryAfter of [() => verdict, async () => verdict]) {
      expect(await after(empty(status, headers as never), { retryAfter })).toEqual({ retryAt, nextAt });
    }
  });

  it.each([
    { verdict: true, status: 200, headers: {}, nextAt: 1000 },
    { verdict: 0, status: 200, headers: {}, nextAt: 1000 },
    { verdict: false, status: 429, headers: {}, nextAt: 0 },
    { verdict: false, status: 429, headers: usedUp, nextAt: 3000 },
  ])("$verdict, under 'auto', for a $status with $headers", async ({ verdict, status, headers, nextAt }) => {
    // After a refusal, the retry goes as the probe at 500 ms. The next call goes when the probes double.
    const options = { rate: 'auto', retryAfter: () => verdict } as const;
    expect((await after(empty(status, headers as never), options)).nextAt).toBe(nextAt);
  });

  it.each([
    [null, 'TypeError'],
    ['5', 'TypeError'],
    [-1, 'RangeError'],
    [NaN, 'RangeError'],
  ])('%p rejects the call with a %s, and the headers still pause the key', async (verdict, name) => {
    const { error, ...sent } = await after(empty(429, twoSeconds), { retryAfter: () => verdict as never });
    expect(error).toMatchObject({
      name,
      message: expect.stringMatching(/^the result of retryAfter must be/),
    });
    expect(sent).toEqual({ retryAt: undefined, nextAt: 2000 });
  });
});

describe('a refusal that it declares', () => {
  const post = { method: 'POST', body: 'x' };

  it('is retried whatever the method, unlike one that the status shows', async () => {
    const declared = await after(empty(), { retryAfter: () => 100 }, post);
    const shown = await after(empty(429, twoSeconds), { retryAfter: () => undefined }, post);
    expect({ declared: declared.retryAt, shown: shown.retryAt }).toEqual({ declared: 100, shown: undefined });
  });

  it('goes to retryIf though it is a 200, and pauses the key though retryIf declines', async () => {
    const retryIf = jest.fn(() => false);
    expect(await after(empty(), { retryAfter: () => 100, retryIf })).toEqual({ nextAt: 100 });
    expect(retryIf).toHaveBeenCalledTimes(1);
  });

  it('is not retried with a stream as its body', async () => {
    const init = { method: 'POST', body: new ReadableStream() };
    expect(await after(empty(), { retryAfter: () => 100 }, init)).toEqual({ nextAt: 100 });
  });

  it("resends a Request's POST body, and delivers the last refusal whole", async () => {
    const asked: object[] = [];
    const api = throttleFetch({
      concurrency: 1,
      retries: 2,
      retryAfter: async ({ response, ...rest }) => asked.push({ text: await response.text(), ...rest }),
      fetch: async (input) => new Response(await (input as Request).text()),
    });
    const result = track(api(new Request('http://a/', post)).then((response) => response.text()));
    await advance(1000);
    expect(asked).toEqual([1, 2, 3].map((attempt) => ({ text: 'x', method: 'POST', attempt })));
    expect(result.value).toBe('x');
  });
});

describe('the response that it gets', () => {
  it('reads as the original, and is not cloned unless its body is used', async () => {
    const clone = jest.spyOn(Response.prototype, 'clone');
    const answer = new Response('text', { status: 201, headers: { a: '1' } });
    let seen;
    const api = throttleFetch({
      retryAfter({ response }) {
        const { status, ok, bodyUsed, headers } = response;
        seen = { status, ok, bodyUsed, a: headers.get('a'), isResponse: response instanceof Response };
        return undefined;
      },
      fetch: async () => answer,
    });
    expect(await api('http://a/')).toBe(answer);
    expect(seen).toEqual({ status: 201, ok: true, bodyUsed: false, a: '1', isResponse: true });
    expect(clone).not.toHaveBeenCalled();
  });

  it('can be read in part, and the caller can still read all of it, or close it', async () => {
    const cancel = jest.fn<() => void>();
    const pull = (controller: ReadableStreamDefaultController) => controller.enqueue(Buffer.from('ab'));
    const api = throttleFetch({
      concurrency: 1,
      readAhead: 4,
      async retryAfter({ response }) {
        const reader = response.body!.getReader();
        await reader.read();
        reader.releaseLock();
        return undefined;
      },
      fetch: async () => new Response(new ReadableStream({ pull, cancel })),
    });
    const reader = (await api('http://a/')).body!.getReader();
    expect(Buffer.from((await reader.read()).value).toString()).toBe('ab');
    await reader.cancel();
    expect({ cancels: cancel.mock.calls.length, active: throttleOf(api).activeCount }).toEqual({
      cancels: 1,
      active: 0,
    });
  });

  it('cannot be read after it has answered, which would take the body from the caller', async () => {
    let kept!: Response;
    const retryAfter = ({ response }: { response: Response }) => void (kept = response);
    const response = await throttleFetch({ retryAfter, fetch: async () => new Response('text') })(
      'http://a/',
    );
    expect(() => kept.body).toThrow('retryAfter must read the body before it returns');
    expect(await response.text()).toBe('text');
  });
});

describe('while it runs', () => {
  it.each(['body', 'headers'] as const)(
    'the request keeps its slot, under releaseOn: %p',
    async (releaseOn) => {
      const verdict = deferred<number>();
      const { get, calls, times } = throttled({
        concurrency: 1,
        releaseOn,
        retryAfter: () => verdict.promise,
      });
      get('a/1', 'a/2');
      await flush();
      calls[0]!.answer(new Response('arrived'));
      await advance(5000);
      verdict.resolve(100);
      await advance(5000);
      expect(times()).toEqual([0, 5100]);
    },
  );

  it.each<[string, (controller: AbortController) => Promise<undefined>]>([
    ['its own failure', () => Promise.reject('stop')],
    ["the caller's abort", (controller) => (controller.abort('stop'), deferred<undefined>().promise)],
  ])('%s rejects the call, frees the slot and closes the response', async (_, decide) => {
    const cancel = jest.fn<() => void>();
    const controller = new AbortController();
    const api = throttleFetch({
      concurrency: 1,
      retries: 1,
      retryAfter: () => decide(controller),
      fetch: async () => new Response(new ReadableStream({ cancel })),
    });
    const result = track(api('http://a/', { signal: controller.signal }));
    await advance(0);
    const outcome = {
      error: result.error,
      cancels: cancel.mock.calls.length,
      active: throttleOf(api).activeCount,
    };
    expect(outcome).toEqual({ error: 'stop', cancels: 1, active: 0 });
  });
});

it('is not asked about a network error', async () => {
  const retryAfter = jest.fn(() => true);
  const api = throttleFetch({ retries: 1, retryAfter, fetch: () => Promise.reject('offline') });
  await expect(api('http://a/')).rejects.toBe('offline');
  expect(retryAfter).not.toHaveBeenCalled();
});
