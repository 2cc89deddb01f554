import { describe, expect, test } from '@jest/globals';
import { ReentrantLock } from '../../lib/index.js';
import { MEASURE_HEAP, runScript } from '../support/child.js';

test('a wait 20,000 levels deep does not overflow the stack', async () => {
  const lock = new ReentrantLock();
  const condition = lock.newCondition();
  const descend = (depth: number): Promise<number> =>
    lock.withLock((guard) =>
      depth > 1 ? descend(depth - 1) : condition.wait(guard).then(() => lock.holdCount),
    );
  const count = descend(20_000);
  await lock.withLock(() => condition.signal());
  expect(await count).toBe(20_000);
});

describe('in a real process', () => {
  test('async context stays off until a ReentrantLock that needs it is used', async () => {
    const { stdout } = await runScript(`
      import { AsyncLocalStorage } from 'node:async_hooks';
      let runs = 0;
      const { run } = AsyncLocalStorage.prototype;
      AsyncLocalStorage.prototype.run = function (...args) {
        runs++;
        return run.apply(this, args);
      };
      const { Mutex, ReentrantLock } = await import('unpark');
      for (const lock of [new Mutex(), new ReentrantLock({ explicit: true }), new ReentrantLock()]) {
        console.log(await lock.withLock(() => runs));
      }`);
    expect(stdout).toBe('0\n0\n1\n');
  });

  test('holds that each start the next, under contention and on fresh locks, do not chain up', async () => {
    const { stdout } = await runScript(
      `
      import { ReentrantLock } from 'unpark';
      const shared = new ReentrantLock();
      const heap = () => (gc(), process.memoryUsage().heapUsed);
      let before;
      function turn(count) {
        if (count === 2_000) before = heap();
        if (count === 22_000) return console.log(heap() - before);
        shared.withLock(() => {});
        shared.withLock(() => {
          shared.withLock(() => {});
          shared.withLock(() => new ReentrantLock().withLock(() => void setImmediate(turn, count + 1)));
        });
      }
      turn(0);`,
      MEASURE_HEAP,
    );
    expect(parseInt(stdout)).toBeLessThan(500_000);
  });
});
