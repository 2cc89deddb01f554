// `rate: 'auto'`, rule by rule, with each answer given by hand.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { RateLimiter, type RatedFetchOptions, sleep, throttleFetch } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, empty, stopwatch, throttled } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

const says = (left: number, seconds: number | string, status = 200) =>
  empty(status, { 'ratelimit-remaining': `${left}`, 'ratelimit-reset': `${seconds}` });

const bucketSays = (unit: string, left: number, reset: string) =>
  empty(200, { [`x-ratelimit-remaining-${unit}`]: `${left}`, [`x-ratelimit-reset-${unit}`]: reset });

/** `count` calls at once. `answer` and `after` give how many have been sent by the time that they end. */
function burst(count: number, options: RatedFetchOptions = {}) {
  const throttle = throttled({ rate: 'auto', ...options });
  const more = (count: number) => throttle.get(...Array.from({ length: count }, (_, i) => `a/${i}`));
  const after = (ms: number) => advance(ms).then(() => throttle.calls.length);
  async function answer(index: number, response: Response | Promise<never>) {
    await flush();
    throttle.calls[index]!.answer(response as Response);
    return after(0);
  }
  return { ...throttle, results: more(count), more, after, answer };
}

describe('before any answer', () => {
  it('sends one, and doubles the number in flight each second', async () => {
    const { after, times } = burst(20);
    await after(3999);
    expect(times()).toEqual([0, 1000, 2000, 2000, 3000, 3000, 3000, 3000]);
  });

  it('goes on doubling while requests fail, and starts again from one after a rest', async () => {
    const { after, answer, more } = burst(3);
    await after(900);
    expect([await answer(0, empty(500)), await after(100)]).toEqual([2, 3]);
    await answer(1, empty(500));
    await answer(2, empty(500));
    await after(1000);
    more(5);
    expect([await after(999), await after(1)]).toEqual([4, 5]);
  });

  it('takes a 5xx that announces a quota as an answer', async () => {
    expect(await burst(9).answer(0, says(3, 60, 500))).toBe(4);
  });

  it('counts the others in flight against the first answer', async () => {
    const { after, answer } = burst(20);
    expect([await after(2000), await answer(0, says(9, 60))]).toEqual([4, 10]);
  });

  it('lets the next go when the first is aborted in the tick of its grant', async () => {
    const { limited, more, after, answer } = burst(0);
    const controller = new AbortController();
    track(limited('http://a/', { signal: controller.signal }));
    more(9);
    controller.abort();
    expect([await after(0), await after(1000), await answer(0, says(3, 60))]).toEqual([1, 2, 4]);
  });
});

describe('within a window', () => {
  it('sends what is left, then one after the reset, then what that one says', async () => {
    const { after, answer } = burst(20);
    expect(await answer(0, says(3, 5))).toBe(4);
    for (const index of [1, 2, 3]) await answer(index, says(3 - index, 5));
    expect([await after(4999), await after(1), await after(999)]).toEqual([4, 5, 5]);
    expect(await answer(4, says(2, 5))).toBe(7);
  });

  it('counts a request in flight once, though the server has counted it already', async () => {
    const { answer, more, after } = burst(6);
    await answer(0, says(9, 60));
    await answer(5, says(4, 60));
    more(9);
    expect(await after(0)).toBe(10);
  });

  it('is not raised by a late response', async () => {
    const { answer } = burst(20);
    await answer(0, says(3, 60));
    expect([
      await answer(3, says(0, 60)),
      await answer(1, says(9, 60)),
      await answer(2, says(1, 60)),
    ]).toEqual([4, 4, 4]);
  });

  it('is raised by the answer to a request that left later', async () => {
    const { answer } = burst(20);
    await answer(0, says(1, 60));
    expect(await answer(1, says(5, 60))).toBe(7);
  });

  it('is lowered by what another client has used, less what is in flight', async () => {
    const { answer, more, after } = burst(4);
    await answer(0, says(20, 60));
    await answer(1, says(5, 60));
    more(9);
    expect(await after(0)).toBe(7);
  });

  it('counts a request that failed, since the server may have', async () => {
    const { answer, more, after } = burst(3);
    await answer(0, says(4, 60));
    await answer(
      1,
      Promise.resolve().then(() => after(0).then(() => Promise.reject('cut off'))),
    );
    await answer(2, says(3, 60));
    more(9);
    expect(await after(0)).toBe(5);
  });

  it('gives back what a request reserved that was never sent', async () => {
    const { limited, answer, more, after } = burst(1);
    await answer(0, says(1, 60));
    const controller = new AbortController();
    track(limited('http://a/', { signal: controller.signal }));
    controller.abort();
    more(3);
    expect([await after(0), await after(59_999)]).toEqual([2, 2]);
  });

  it('keeps the first reset when later ones differ only by their rounding', async () => {
    const { answer, after } = burst(3);
    await answer(0, says(1, 5));
    await after(700);
    await answer(1, says(0, 5));
    expect([await after(4299), await after(1)]).toEqual([2, 3]);
  });

  it.each([
    ['by more than its rounding', says(1, 5), says(0, 7), 7000],
    ['in a bucket', bucketSays('requests', 1, '500ms'), bucketSays('requests', 0, '1s'), 1000],
    ['when another client is seen', says(2, 5), says(0, 5.5), 5500],
  ])('moves the reset %s', async (_, first, second, resetAt) => {
    const { answer, after, more } = burst(2);
    await answer(0, first);
    await answer(1, second);
    more(1);
    expect([await after(resetAt - 1), await after(1)]).toEqual([2, 3]);
  });

  it('waits for every quota that is used up', async () => {
    const { answer, after } = burst(3);
    await answer(0, empty(200, { ratelimit: '"minute";r=0;t=7, "second";r=0;t=1, "day";r=5;t=50' }));
    expect([await after(6999), await after(1)]).toEqual([1, 2]);
  });

  it.each([
    [16, 1],
    [17, 3],
  ])('of %p quotas, whose last is used up, sends %p', async (count, sent) => {
    const ratelimit = Array.from({ length: count }, (_, i) => `q${i};r=${i < count - 1 ? 9 : 0};t=9`).join();
    expect(await burst(3).answer(0, empty(200, { ratelimit }))).toBe(sent);
  });
});

describe('after a reset', () => {
  it('sends what the last window had left, and then one probe', async () => {
    const { answer, after, more } = burst(1);
    await answer(0, says(3, 2));
    await after(2000);
    more(9);
    expect({ atOnce: await after(0), afterAnAnswer: await answer(4, says(5, 2)) }).toEqual({
      atOnce: 5,
      afterAnAnswer: 7,
    });
  });

  it('takes 2 s for each round of six 2 s calls after the first, with 9,999 of 10,000 left', async () => {
    const api = throttleFetch({
      rate: 'auto',
      fetch: () => sleep(2000).then(() => bucketSays('requests', 9999, '6ms')),
    });
    const rounds = track(
      (async () => {
        const times = [];
        for (let round = 0; round < 4; round++) {
          const elapsed = stopwatch();
          await Promise.all(Array.from({ length: 6 }, () => api('http://a/')));
          times.push(elapsed());
          await sleep(1500);
        }
        return times;
      })(),
    );
    await advance(30_000);
    expect(rounds.value.slice(1)).toEqual([2000, 2000, 2000]);
  });

  it('does not slow down for a bucket that resets every few milliseconds', async () => {
    const { answer, after, more } = burst(1);
    await answer(0, bucketSays('requests', 4999, '12ms'));
    await after(999);
    more(9);
    expect(await after(0)).toBe(10);
  });

  it('takes a late answer from the last window as one request, and no more', async () => {
    const { answer, after, more } = burst(3);
    await answer(0, says(1, 2));
    await after(2000);
    await answer(2, says(6, 2));
    await after(500);
    await answer(1, says(0, 9));
    more(9);
    expect([await after(0), await after(1499), await after(1)]).toEqual([8, 8, 9]);
  });

  it.each([
    [400, 1000],
    [900, 1800],
    [8000, 10_000],
  ])('doubles, for a server that took %p ms, after %p ms', async (latency, patience) => {
    const { answer, after, more } = burst(1);
    await after(latency);
    await answer(0, says(0, 1));
    more(9);
    expect([await after(1000 + patience - 1), await after(1)]).toEqual([2, 3]);
  });

  it('does not wait for the earlier probes that still hang', async () => {
    const { answer, after } = burst(9);
    await after(2000);
    await answer(3, says(3, 0.5));
    expect([await after(499), await after(1), await after(999)]).toEqual([4, 5, 5]);
  });

  it.each([
    [200, 9],
    [502, 3],
  ])('whose answer is a bare %p, sends %p in all', async (status, sent) => {
    const { answer, after } = burst(9);
    await answer(0, says(0, 1));
    await after(1000);
    expect(await answer(1, empty(status))).toBe(sent);
  });

  it('believes the reset of an answer that has no more left than before', async () => {
    const { answer, after } = burst(3);
    await answer(0, says(0, 1));
    await after(1000);
    await answer(1, says(0, 0.5));
    expect([await after(499), await after(1)]).toEqual([2, 3]);
  });

  it('forgets a quota that the answer leaves out, and keeps the other', async () => {
    const { answer, after } = burst(9);
    await answer(0, empty(200, { ratelimit: 'gone;r=0;t=1, kept;r=5;t=60' }));
    await after(1000);
    expect(await answer(1, empty(200, { ratelimit: 'kept;r=4;t=59' }))).toBe(6);
  });

  it('gives back an earlier request once its answer shows that it was counted', async () => {
    const { answer, after } = burst(9);
    await after(1000);
    expect([await answer(1, says(2, 60)), await answer(0, says(2, 60))]).toEqual([3, 4]);
  });

  it('of 0, asks again at once', async () => {
    expect(await burst(9).answer(0, says(0, 0))).toBe(2);
  });

  it('keeps a quota that an answer within its window leaves out', async () => {
    const { answer } = burst(9);
    await answer(0, says(1, 9));
    expect(await answer(1, empty())).toBe(2);
  });

  it('that is not stated, asks again after a second', async () => {
    const { answer, after } = burst(3);
    await answer(0, says(0, 'soon'));
    expect([await after(999), await after(1)]).toEqual([1, 2]);
  });
});

describe('a token quota', () => {
  it.each<[string, RatedFetchOptions]>([
    ['one number', { cost: () => 300 }],
    ['its place in a list', { rate: [{ limit: 99, interval: 1 }, 'auto'], cost: () => [1, 300] }],
  ])('counts a cost given as %s, where a request quota counts 1', async (_, options) => {
    const headers = { 'ratelimit-remaining': '5', 'x-ratelimit-remaining-tokens': '1000' };
    expect(await burst(9, options).answer(0, empty(200, headers))).toBe(4);
  });

  it('gives back what a cost overstated', async () => {
    const { answer } = burst(9, { cost: () => 500 });
    await answer(0, bucketSays('tokens', 1000, '9s'));
    expect([
      await answer(1, bucketSays('tokens', 900, '9s')),
      await answer(2, bucketSays('tokens', 800, '9s')),
    ]).toEqual([3, 4]);
  });

  it('lets a cost above all of it go after the reset, and a cost of 0 at once', async () => {
    const costs = [1, 0, 5000];
    const { answer, after } = burst(3, { cost: () => costs.shift() });
    expect(await answer(0, bucketSays('tokens', 0, '3s'))).toBe(2);
    expect([await after(2999), await after(1)]).toEqual([2, 3]);
  });
});

describe('a cost of input and output', () => {
  const cost = () => ({ input: 300, output: 100 });
  const left = (name: string) => empty(200, { [`anthropic-ratelimit-${name}-remaining`]: '1000' });

  it.each([
    { quota: 'input-tokens', cost, fit: 3 },
    { quota: 'output-tokens', cost, fit: 10 },
    { quota: 'tokens', cost, fit: 2 },
    { quota: 'input-tokens', cost: () => 400, fit: 2 },
    { quota: 'output-tokens', cost: () => 400, fit: 2 },
  ])('lets $fit go on 1,000 $quota', async ({ quota, cost, fit }) => {
    expect(await burst(20, { cost }).answer(0, left(quota))).toBe(1 + fit);
  });

  it('counts as its sum in a fixed rate', async () => {
    const { after } = burst(9, { rate: { limit: 1000, interval: 5000 }, cost });
    expect(await after(0)).toBe(2);
  });

  it.each([
    [{ input: 1 }, 'cost.output must be a number, got undefined'],
    [{ input: -1, output: 1 }, 'cost.input must be at least 0, got -1'],
    [[{ input: 1, output: 1 }], 'cost[0] must be a number'],
  ])('of %j rejects the call', async (given, message) => {
    await expect(burst(0, { cost: () => given as never }).limited('http://a/')).rejects.toThrow(message);
  });

  it('does not count in a draft 8 quota that is only named after tokens', async () => {
    const response = empty(200, { ratelimit: '"api-tokens";r=5;t=9' });
    expect(await burst(9, { cost }).answer(0, response)).toBe(6);
  });
});

describe('a response from a cache', () => {
  const cached = (headers = {}) => empty(200, { age: '500', ...headers });

  it('does not stop the key with its old quota', async () => {
    const { answer, after, more } = burst(2);
    await answer(0, says(9, 60));
    await answer(1, cached({ 'ratelimit-remaining': '0', 'ratelimit-reset': '60' }));
    more(3);
    expect(await after(0)).toBe(5);
  });

  it('does not show that the server announces nothing, so the next request is a probe too', async () => {
    expect(await burst(9).answer(0, cached())).toBe(2);
  });

  it('is one only if its Age is above 0', async () => {
    expect(await burst(9).answer(0, empty(200, { age: '0' }))).toBe(9);
  });
});

describe('two quotas under the same headers', () => {
  const from = (resource: string, left: number, seconds: number) =>
    empty(200, {
      'x-ratelimit-remaining': `${left}`,
      'x-ratelimit-reset': `${seconds}`,
      'x-ratelimit-resource': resource,
    });

  it('stop the whole key while one is used up, until that one resets', async () => {
    const { answer, after, more } = burst(3, { maxRetryAfter: 4_000_000 });
    await answer(0, from('core', 4999, 3600));
    await answer(1, from('search', 0, 60));
    await answer(2, from('core', 4998, 3600));
    more(1);
    expect({ before: await after(59_999), atTheReset: await after(1) }).toEqual({ before: 3, atTheReset: 4 });
  });

  it("do not use up one with the other's requests", async () => {
    const { answer, after } = burst(10);
    await answer(0, from('search', 2, 60));
    for (let index = 1; index < 10; index++) await answer(index, from('core', 5000 - index, 3600));
    expect(await after(0)).toBe(10);
  });

  it('with nothing to tell them apart, give the lower one no reset from a late answer of the other', async () => {
    const { answer, after, more } = burst(4, { maxRetryAfter: 4_000_000 });
    await answer(0, says(4999, 3600));
    await answer(1, says(0, 60));
    await answer(2, says(4998, 3600));
    await answer(3, says(4997, 3600));
    more(1);
    expect({ before: await after(59_999), atTheReset: await after(1) }).toEqual({ before: 4, atTheReset: 5 });
  });

  it('are followed however many there are', async () => {
    const { answer, after } = burst(30);
    for (let index = 0; index < 20; index++) await answer(index, from(`r${index}`, 1, 60));
    await answer(20, from('last', 0, 60));
    expect(await after(1000)).toBe(21);
  });
});

describe('a server that announces nothing', () => {
  it.each([200, 404])('is not limited after a %p, also after a rest', async (status) => {
    const { answer, after, more } = burst(1);
    await answer(0, empty(status));
    await after(59_000);
    more(50);
    expect(await after(0)).toBe(51);
  });

  it.each([
    { isRetried: false, times: [0, 500, 1000, 1500] },
    { isRetried: true, times: [0, 500, 1500, 3500] },
  ])(
    'doubles its pause for bare 429s only if retryIf wants a retry: $isRetried',
    async ({ isRetried, times }) => {
      jest.spyOn(Math, 'random').mockReturnValue(0);
      const elapsed = stopwatch();
      const sentAt: number[] = [];
      const fetch = async () => (sentAt.push(elapsed()), empty(429));
      const api = throttleFetch({ rate: 'auto', retries: 9, retryIf: async () => isRetried, fetch });
      for (let call = 0; call < (isRetried ? 1 : 4); call++) track(api('http://a/'));
      await advance(4000);
      expect(sentAt).toEqual(times);
    },
  );

  it('stays unlimited after a failure', async () => {
    const { answer, after, more } = burst(2);
    await answer(0, empty());
    await answer(1, empty(500));
    more(5);
    expect(await after(0)).toBe(7);
  });

  it('pauses at a bare 429, for longer each time in a row, and then sends one first', async () => {
    jest.spyOn(Math, 'random').mockReturnValue(0);
    const { answer, after, times, more } = burst(4);
    await answer(0, empty());
    for (const index of [1, 2]) await answer(index, empty(429));
    // It left before the pause, so it ends no row.
    await answer(3, empty(200, { 'retry-after': '9' }));
    for (const [index, status] of [429, 429, 200, 429, 503, 200].entries()) {
      more(1);
      await jest.advanceTimersToNextTimerAsync();
      await answer(4 + index, empty(status));
    }
    expect(times().slice(4)).toEqual([500, 1500, 3500, 3500, 4000, 4000]);
    more(1);
    await answer(10, empty(429));
    more(5);
    expect(await after(500)).toBe(12);
  });
});

describe('maxRetryAfter', () => {
  it('sends one to ask again, and believes its answer', async () => {
    const { answer, after } = burst(9, { maxRetryAfter: 5000 });
    await answer(0, says(0, 3600));
    expect([await after(4999), await after(1), await answer(1, says(0, 3600))]).toEqual([1, 2, 2]);
    expect([await after(4999), await after(1), await answer(2, says(3, 3600))]).toEqual([2, 3, 6]);
  });

  it('believes a nearer reset from the one that asked', async () => {
    const { answer, after } = burst(9, { maxRetryAfter: 5000 });
    await answer(0, says(0, 3600));
    await after(5000);
    await answer(1, says(0, 2));
    expect([await after(1999), await after(1)]).toEqual([2, 3]);
  });

  it('counts from the stop, and not from a wait for a slot before it', async () => {
    const { answer, after } = burst(2, { maxRetryAfter: 5000, concurrency: 1 });
    await after(10_000);
    await answer(0, says(0, 3600));
    expect([await after(4999), await after(1)]).toEqual([1, 2]);
  });

  it('bounds every stop, whatever the server sends and however late', async () => {
    const figure = fc.constantFrom('0', '1', '3', '4.5', '99999', '9'.repeat(400), 'x');
    const reply = fc.record({
      status: fc.constantFrom(200, 200, 403, 429, 503),
      takes: fc.nat(400).map((n) => n * n * 0.03),
      headers: fc.record(
        { 'retry-after': figure, 'ratelimit-remaining': figure, 'ratelimit-reset': figure },
        { requiredKeys: [] },
      ),
    });
    await fc.assert(
      fc.asyncProperty(fc.array(reply, { minLength: 12, maxLength: 12 }), async (replies) => {
        const { calls, after, times } = burst(12, { maxRetryAfter: 5000 });
        let lastAnswer = 0;
        for (let index = 0; index < 12; index++) {
          await flush();
          while (!calls[index]) await jest.advanceTimersToNextTimerAsync();
          const { status, takes, headers } = replies[index]!;
          setTimeout(() => calls[index]!.answer(empty(status, headers)), Math.ceil(takes));
          // A probe may also wait for an earlier one, which is a request that asks.
          if (index)
            expect(times()[index]!).toBeLessThanOrEqual(Math.max(times()[index - 1]!, lastAnswer) + 5000);
          lastAnswer = times()[index]! + Math.ceil(takes);
        }
        await after(10_000);
      }),
      { seed: 13, numRuns: 40 },
    );
  });
});

describe('keys', () => {
  it('each have their own quota', async () => {
    const { get, answer, urls } = burst(2);
    get('b/0', 'b/1');
    await answer(0, says(0, 9));
    await answer(1, says(5, 9));
    expect(urls()).toEqual(['a/0', 'b/0', 'b/1']);
  });

  it.each([
    ['a used-up quota, until its reset', says(0, 100), 99_000, 1],
    ['a used-up quota, for no longer than maxRetryAfter', says(0, 3600), 120_000, 2],
    ['a free server, for a minute', empty(), 60_000, 2],
  ])('that are idle remember %s', async (_, response, rest, sent) => {
    const { answer, after, more, get } = burst(1, { maxRetryAfter: 120_000 });
    await answer(0, response);
    await after(rest);
    get('b/0');
    await answer(1, empty());
    more(5);
    expect((await after(0)) - 1).toBe(sent);
  });
});

it('keeps a rate source beside it', async () => {
  const { answer, after, times } = burst(9, { rate: ['auto', new RateLimiter({ limit: 1, interval: 100 })] });
  await answer(0, says(2, 5));
  await after(5000);
  expect(times()).toEqual([0, 100, 200, 5000]);
});

describe('a 404 that announces nothing', () => {
  it('does not lift a known quota after its reset', async () => {
    const { after, answer } = burst(20);
    expect([await answer(0, says(0, 5)), await after(5000)]).toEqual([1, 2]);
    expect([await answer(1, empty(404)), await answer(2, says(3, 5))]).toEqual([3, 6]);
  });

  it('is an answer from a server that has announced none', async () => {
    expect(await burst(20).answer(0, empty(404))).toBe(20);
  });
});

it.each([undefined, {}])("delivers a mock's response whose headers are %p", async (headers) => {
  const { answer, results } = burst(3);
  const response = { status: 403, headers } as Response;
  expect(await answer(0, response)).toBe(3);
  expect(results[0]!.value).toBe(response);
});
