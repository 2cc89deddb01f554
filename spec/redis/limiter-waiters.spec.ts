// How `maxWaiters` of a limiter or a throttle counts the calls that ask Redis.
import { describe, expect, test } from '@jest/globals';
import { createLimiter, throttleFetch, throttleOf } from '../../lib/index.js';
import { track, type Tracked } from '../support/async.js';
import { describeRedis, Rig, until } from './support/rig.js';

const HOUR = 3_600_000;
const burst = <T>(count: number, call: () => Promise<T>) =>
  Array.from({ length: count }, () => track(call()));
const outcomesOf = (calls: Tracked<unknown>[]) => calls.map(({ state, error }) => error?.name ?? state);
const repeat = (count: number, outcome: string) => Array<string>(count).fill(outcome);

describeRedis('maxWaiters in front of a Redis rate', () => {
  const rig = new Rig();
  const fetch = async () => new Response();

  type Make = (rate: any) => { call(): Promise<unknown>; queueLength(): number };
  const ofLimiter = (options: any, key?: string) => {
    const limit = createLimiter({ concurrency: 50, maxWaiters: 50, ...options });
    return { call: () => limit.run(() => {}, { key }), queueLength: () => limit.queueLength };
  };
  const ofThrottle = (options: any) => {
    const api = throttleFetch({ concurrency: 50, maxWaiters: 50, fetch, ...options });
    return { call: () => api('http://a/'), queueLength: () => throttleOf(api).queueLength };
  };

  describe.each<[string, Make]>([
    ['a throttle', (rate) => ofThrottle({ rate })],
    ['a throttle with keys', (rate) => ofThrottle({ rate, key: () => 'tenant' })],
    ['a limiter', (rate) => ofLimiter({ rate })],
    ['a limiter with a key', (rate) => ofLimiter({ rate }, 'tenant')],
    ['a limiter with a rate for each key', (rate) => ofLimiter({ perKey: { rate } }, 'tenant')],
  ])('%s', (_, make) => {
    test('refuses none of a burst that fits, and only those past it', async () => {
      const calls = burst(102, make(await rig.rate({ limit: 1000, interval: HOUR })).call);
      await until(() => calls.every(({ state }) => state !== 'pending'));
      expect(outcomesOf(calls)).toEqual([...repeat(100, 'fulfilled'), ...repeat(2, 'OverloadError')]);
    });

    test('refuses the newest calls once Redis has said that they must wait', async () => {
      const { call, queueLength } = make(await rig.rate({ limit: 10, interval: HOUR }));
      const calls = burst(100, call);
      await until(
        () => queueLength() === 50 && calls.filter(({ state }) => state !== 'pending').length === 50,
      );
      expect(outcomesOf(calls)).toEqual([
        ...repeat(10, 'fulfilled'),
        ...repeat(50, 'pending'),
        ...repeat(40, 'OverloadError'),
      ]);
    });
  });

  test('with no cap, keeps only maxWaiters of a flood in line', async () => {
    const { call, queueLength } = ofLimiter({
      concurrency: Infinity,
      maxWaiters: 5,
      rate: await rig.rate({ limit: 2, interval: HOUR }),
    });
    const calls = burst(30, call);
    await until(() => queueLength() === 5);
    await rig.queued(5);
    expect(outcomesOf(calls)).toEqual([
      ...repeat(2, 'fulfilled'),
      ...repeat(5, 'pending'),
      ...repeat(23, 'OverloadError'),
    ]);
  });
});
