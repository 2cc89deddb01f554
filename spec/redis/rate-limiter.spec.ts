import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { ClosedError, OverloadError, TimeoutError } from '../../lib/index.js';
import { listenerCount, track } from '../support/async.js';
import { flavors } from './support/clients.js';
import { describeRedis, failure, Rig, stall, until } from './support/rig.js';

const HOUR = 3_600_000;

/** The shortest time in which `limit + 1` of the grants came. */
function tightestSpan(times: number[], limit: number) {
  const sorted = times.toSorted((a, b) => a - b);
  return Math.min(...sorted.slice(limit).map((time, index) => time - sorted[index]!));
}

for (const flavor of flavors) {
  describeRedis(`RedisRateLimiter on ${flavor.name}`, () => {
    const rig = new Rig(flavor);

    test("bursts from several clients across a window's edge stay within the limit, and leave no key", async () => {
      const options = { limit: 4, interval: 80 };
      const rates = [await rig.rate(options), await rig.rate(options), await rig.rate(options)];
      const times: number[] = [];
      // A wait for the fallback poll at each step would take far longer than this timeout.
      const stamp = (index: number) =>
        rates[index % 3]!.run(() => times.push(performance.now()), { timeout: 7000 });
      await stamp(0);
      await delay(70);
      await Promise.all(Array.from({ length: 24 }, (_, index) => stamp(index)));
      expect(tightestSpan(times, 4)).toBeGreaterThanOrEqual(80);
      await rig.idle();
    });

    test('grants that arrive late still count for a whole interval', async () => {
      const options = { limit: 2, interval: 100 };
      const relay = await rig.relay();
      const [slow, quick] = [await rig.rate(options, relay.port), await rig.rate(options)];
      relay.replyDelay = 150;
      const times: number[] = [];
      const stamp = () => times.push(performance.now());
      const late = [slow.run(stamp), slow.run(stamp)];
      await until(async () => (await rig.members()).length >= 3 || times.length > 0);
      await Promise.all([...late, quick.run(stamp), quick.run(stamp)]);
      expect(tightestSpan(times, 2)).toBeGreaterThanOrEqual(100);
    });

    test('a caller that is slow to act on its grant does not bunch with the next', async () => {
      const rate = await rig.rate({ limit: 1, interval: 60 });
      await rate.acquire();
      stall(70);
      const acted = performance.now();
      await rate.acquire();
      expect(performance.now() - acted).toBeGreaterThanOrEqual(60);
    });

    test('weights add up, and a try neither waits nor passes a waiter', async () => {
      const rate = await rig.rate({ limit: 5, interval: HOUR, maxWaiters: 1 });
      await rate.acquire({ weight: 3 });
      expect(await rate.tryAcquire({ weight: 3 })).toBe(false);
      expect(await rate.tryAcquire()).toBe(true);
      const heavy = failure(rate.acquire({ weight: 2 }));
      expect(await rate.tryAcquire()).toBe(false);
      expect(await failure(rate.acquire())).toBeInstanceOf(OverloadError);
      rate.cancelWaiters('enough');
      expect(await heavy).toBe('enough');
      expect(await rate.tryAcquire()).toBe(true);
      expect(await failure(rate.acquire({ timeout: 0 }))).toBeInstanceOf(TimeoutError);
    });

    test('aborted calls use none of the quota, also those that Redis had granted', async () => {
      const rate = await rig.rate({ limit: 1, interval: HOUR });
      const stop = new AbortController();
      const calls = Array.from({ length: 10 }, () => failure(rate.acquire({ signal: stop.signal })));
      const live = rate.acquire({ timeout: 10_000 });
      stop.abort();
      expect(rate.queueLength).toBe(1);
      await Promise.all([...calls, live]);
      expect(await rate.tryAcquire()).toBe(false);
    });

    test('a used grant outlives the lease and the limiter, for its whole interval', async () => {
      const rate = await rig.rate({ limit: 1, interval: 30 * 24 * HOUR });
      await rate.acquire();
      await rate.close();
      expect(await failure(rate.pauseFor(1))).toBeInstanceOf(ClosedError);
      const left = await rig.admin.pttl('unpark:v1:rate:{api}');
      expect(left).toBeLessThanOrEqual(30 * 24 * HOUR + 1);
      expect(left).toBeGreaterThan(30 * 24 * HOUR - 60_000);
    });

    test('a pause holds for every client, and a shorter one does not cut it', async () => {
      const options = { limit: 100, interval: HOUR };
      const [a, b] = [await rig.rate(options), await rig.rate(options)];
      const start = performance.now();
      await a.pauseFor(150);
      await b.pauseFor(1);
      await b.acquire();
      expect(performance.now() - start).toBeGreaterThanOrEqual(150);
      await a.pauseFor(HOUR);
      expect(await b.tryAcquire()).toBe(false);
    });

    test("run keeps the caller's context, and its signal follows the caller's and holdTimeout", async () => {
      const rate = await rig.rate({ limit: 5, interval: HOUR });
      const storage = new AsyncLocalStorage<string>();
      expect(await storage.run('mine', () => rate.run(() => storage.getStore()))).toBe('mine');
      storage.disable();
      const stop = new AbortController();
      let signal: AbortSignal | undefined;
      const slow = track(rate.run((context) => ((signal = context.signal), delay(50)), { holdTimeout: 1 }));
      await until(() => slow.state !== 'pending');
      expect(signal!.reason).toMatchObject({ name: 'TimeoutError', phase: 'hold' });
      await rate.run(({ signal }) => signal.aborted, { signal: stop.signal });
      expect(listenerCount(stop.signal)).toBe(0);
      expect(
        await rate.run(({ signal }) => (stop.abort('stop'), signal.reason), { signal: stop.signal }),
      ).toBe('stop');
    });
  });
}
