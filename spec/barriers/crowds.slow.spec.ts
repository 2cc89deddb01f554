import { expect, test } from '@jest/globals';
import { MEASURE_HEAP, runScript } from '../support/child.js';

test('a million latch waiters all wake, and the latch keeps none of them', async () => {
  const { stdout, stderr } = await runScript(
    `
    import { CountDownLatch } from 'unpark';
    const heap = () => (gc(), process.memoryUsage().heapUsed);
    const latch = new CountDownLatch(1);
    const before = heap();
    let woken = 0;
    const wake = () => void woken++;
    for (let i = 0; i < 1e6; i++) latch.wait().then(wake);
    latch.countDown();
    await new Promise(setImmediate);
    console.log(woken, heap() - before < 1e6, latch.count);`,
    MEASURE_HEAP,
  );
  expect([stdout, stderr]).toEqual(['1000000 true 0\n', '']);
});

test('a barrier of 20,000 breaks without overflowing the stack, and a failed action is reported once', async () => {
  const exit = await runScript(`
    import { CyclicBarrier } from 'unpark';
    const hour = { timeout: 3_600_000 };
    const crowd = new CyclicBarrier(20_001);
    const waits = Array.from({ length: 20_000 }, () => crowd.wait(hour));
    crowd.reset();
    console.log((await Promise.allSettled(waits)).filter(({ reason }) => reason.name === 'BrokenBarrierError').length);
    await new CyclicBarrier(1, { action: () => Promise.reject('why') }).wait(hour).catch(console.log);`);
  expect(exit).toEqual({ code: 0, stdout: '20000\nwhy\n', stderr: '' });
});
