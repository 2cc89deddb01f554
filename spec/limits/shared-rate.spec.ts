// Several limiters and throttles on one RateLimiter.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { createLimiter, RateLimiter, sleep, throttleFetch } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, stopwatch, timedTasks } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

const times = (count: number) => Array.from({ length: count }, (_, index) => index);
const mostWithin = (starts: number[], span: number) =>
  Math.max(...starts.map((from) => starts.filter((at) => at >= from && at < from + span).length));

describe('the users of one RateLimiter are served first come, first served', () => {
  const roomy = () => new RateLimiter({ limit: 1e6, interval: 1000 });

  it.each<[string, (shared: RateLimiter) => any, unknown]>([
    ['no keys', (rate) => ({ concurrency: 40, rate }), undefined],
    ['no keys and no cap', (rate) => ({ rate }), undefined],
    ['one key', (rate) => ({ concurrency: 40, rate }), 'tenant'],
    ['a second source after it', (rate) => ({ concurrency: 40, rate: [rate, roomy()] }), undefined],
    ['a second source before it', (rate) => ({ concurrency: 40, rate: [roomy(), rate] }), undefined],
  ])('a limiter with %s is not passed by a later flood', async (_, optionsWith, key) => {
    const shared = new RateLimiter({ limit: 10, interval: 1000 });
    const { run, starts } = timedTasks(createLimiter(optionsWith(shared)));
    for (const id of times(40)) run(id, { key });
    await flush();
    const api = throttleFetch({ rate: shared, fetch: async () => new Response() });
    for (const _ of times(300)) track(api('http://a/'));
    await advance(3000);
    expect({ started: Object.keys(starts).length, last: starts[39] }).toEqual({ started: 40, last: 3000 });
    shared.cancelWaiters();
  });

  it('a limiter with a cap does not keep a later caller behind its whole backlog', async () => {
    const shared = new RateLimiter({ limit: 1, interval: 100 });
    const { run } = timedTasks(createLimiter({ concurrency: 2, rate: shared }));
    for (const id of times(50)) run(id);
    await flush();
    const direct = track(shared.acquire());
    await advance(300);
    expect(direct.state).toBe('fulfilled');
  });

  it('a key or a priority still gets past a flood that holds every slot', async () => {
    for (const options of [{ key: 'quiet' }, { priority: 1 }]) {
      const limit = createLimiter({ concurrency: 5, rate: new RateLimiter({ limit: 1, interval: 100 }) });
      const elapsed = stopwatch();
      for (const _ of times(20)) track(limit.run(() => sleep(10_000)));
      await flush();
      const newcomer = track(limit.run(elapsed, options));
      await advance(200);
      expect(newcomer.value).toBe('key' in options ? 200 : 100);
      limit.cancelWaiters();
    }
  });

  it('keeps the order of a flood that was taken back from the line', async () => {
    const { run, starts } = timedTasks(createLimiter({ rate: new RateLimiter({ limit: 1, interval: 100 }) }));
    for (const id of 'abcdef') run(id);
    run('other', { key: 'other' });
    await advance(600);
    expect(Object.keys(starts).join(' ')).toBe('a b other c d e f');
  });
});

describe("rate: ['auto', shared], while the server has quota to spare", () => {
  async function send(rate: any) {
    const elapsed = stopwatch();
    const sent: number[] = [];
    const api = throttleFetch({
      rate: ['auto', rate],
      async fetch() {
        sent.push(elapsed());
        await sleep(100);
        const left = String(1000 - sent.length);
        return new Response(null, { headers: { 'x-ratelimit-remaining': left, 'x-ratelimit-reset': '60' } });
      },
    });
    for (const _ of times(30)) void api('http://a/');
    await advance(4500);
    return sent;
  }

  it('uses all of a RateLimiter, and never exceeds it', async () => {
    const sent = await send(new RateLimiter({ limit: 10, interval: 2000 }));
    expect({ sent: sent.length, most: mostWithin(sent, 2000) }).toEqual({ sent: 30, most: 10 });
  });

  it("throws away no grant of a user's own source", async () => {
    const shared = new RateLimiter({ limit: 10, interval: 2000 });
    let grants = 0;
    const sent = await send({ acquire: () => shared.acquire().then(() => grants++) });
    expect({ sent: sent.length, grants }).toEqual({ sent: 30, grants: 30 });
  });
});

it("gives a grant back to the other users when a server's pause makes it useless", async () => {
  const shared = new RateLimiter({ limit: 1, interval: 100 });
  const refusal = new Response(null, { status: 429, headers: { 'retry-after': '10' } });
  const api = throttleFetch({ rate: shared, fetch: async () => refusal });
  for (const _ of times(5)) track(api('http://a/'));
  const elapsed = stopwatch();
  const direct = track(shared.run(elapsed));
  await advance(100);
  expect(direct.value).toBe(100);
});

it('lets a spread rate grant in the tick of a run that weighs nothing', () => {
  const rate = new RateLimiter({ limit: 10, interval: 100, spread: true });
  void rate.run(() => {}, { weight: 0 });
  expect(rate.tryAcquire()).toBe(true);
});

it('warns once of a limiter that limits nothing', () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  for (const options of [{ rate: [] }, { rate: [] }, { perKey: {} }, { concurrency: Infinity, rate: [] }]) {
    createLimiter(options);
  }
  createLimiter({ rate: [], perKey: { concurrency: 1 } });
  expect(warn.mock.calls).toEqual([
    ['unpark: createLimiter limits nothing, because it has no concurrency and its rate is empty'],
    ['unpark: createLimiter limits nothing, because it has no concurrency and its perKey is empty'],
  ]);
});
