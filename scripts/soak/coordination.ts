// The waits that neither hold nor carry anything: barriers, futures and the rate limiter.
import assert from 'node:assert/strict';
import {
  CompletableFuture,
  CountDownLatch,
  CyclicBarrier,
  Phaser,
  RateLimiter,
  type WaitOptions,
} from 'unpark';
import { type Chaos, GAVE_UP } from './chaos.js';
import { crowd, repeat, type Workload } from './workload.js';

const PARTIES = 4;

/** A workload of laps, in each of which `PARTIES` tasks wait once. */
function laps(name: string, lap: () => Promise<void>): Workload {
  return { name, run: (operations) => repeat(operations / PARTIES, 1, lap) };
}

export function coordinationWorkloads(chaos: Chaos): Workload[] {
  const barrier = new CyclicBarrier(PARTIES, { action: () => chaos.work() });
  const phaser = new Phaser({ parties: PARTIES });
  const neverSettled = new CompletableFuture<number>();
  const rate = { limit: 50, interval: 1 };
  const quota = new RateLimiter(rate);

  function arrive<T>(
    wait: (options: WaitOptions | undefined) => Promise<T>,
  ): Promise<(T | typeof GAVE_UP)[]> {
    return crowd(PARTIES, async () => {
      await chaos.work();
      return chaos.attempt(wait);
    });
  }

  return [
    laps('CyclicBarrier', async () => {
      const indexes = (await arrive((options) => barrier.wait(options))).filter((index) => index !== GAVE_UP);
      assert.equal(
        indexes.sort().join(),
        barrier.isBroken ? '' : '0,1,2,3',
        'CyclicBarrier let only some go',
      );
      if (barrier.isBroken) barrier.reset();
    }),
    laps('Phaser', async () => {
      const next = phaser.phase + 1;
      const phases = await arrive((options) => phaser.arriveAndAwaitAdvance(options));
      assert.ok(
        phases.every((phase) => phase === next || phase === GAVE_UP),
        'Phaser gave a wrong phase',
      );
      assert.equal(phaser.phase, next, 'Phaser lost an arrival');
    }),
    laps('CountDownLatch', async () => {
      const latch = new CountDownLatch(PARTIES);
      await arrive(async (options) => {
        latch.countDown();
        await latch.wait(options);
        assert.equal(latch.count, 0, 'CountDownLatch opened early');
      });
    }),
    laps('CompletableFuture', async () => {
      const source = new CompletableFuture<number>();
      const doubled = source.applyToEither(neverSettled, (value) => value * 2).orTimeout(3_600_000);
      const values = arrive((options) => doubled.get(options));
      await chaos.work();
      await chaos.work();
      source.complete(21);
      assert.ok(
        (await values).every((value) => value === 42 || value === GAVE_UP),
        'A future gave a wrong value',
      );
      assert.equal(neverSettled.numberOfDependents, 0, 'A long-lived future kept a dependent');
    }),
    {
      name: 'RateLimiter',
      async run(operations) {
        const startedAt = performance.now();
        let granted = 0;
        await repeat(operations, 12, () => chaos.attempt((options) => quota.run(() => granted++, options)));
        const windows = Math.ceil((performance.now() - startedAt) / rate.interval);
        assert.ok(granted <= windows * rate.limit, 'RateLimiter granted too much');
        assert.equal(quota.queueLength, 0, 'RateLimiter still has waiters');
      },
    },
  ];
}
