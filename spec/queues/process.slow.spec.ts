import { expect, it } from '@jest/globals';
import { MEASURE_HEAP, runScript } from '../support/child.js';

async function outputOf(body: string) {
  const { code, stdout, stderr } = await runScript(
    `import * as unpark from 'unpark';
     const heap = () => (gc(), gc(), process.memoryUsage().heapUsed);
     ${body}`,
    MEASURE_HEAP,
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return JSON.parse(stdout);
}

const MB = 2 ** 20;

it.each([
  ['BlockingQueue', 5_000_000],
  ['TransferQueue', 300_000],
  ['PriorityBlockingQueue', 300_000],
  ['DelayQueue', 300_000],
])('%s gives memory back after a burst of %d', async (kind, burst) => {
  const { peak, kept, size } = await outputOf(`
    const queue = new unpark.${kind}();
    const before = heap();
    for (let i = 0; i < ${burst}; i++) queue.offer(i);
    const peak = heap() - before;
    while (queue.size > 1) queue.poll();
    console.log(JSON.stringify({ peak, kept: heap() - before, size: queue.size }));`);
  expect([peak > 10 * MB, kept < MB, size]).toEqual([true, true, 1]);
});

it('keeps nothing of selects, iterator steps and transfers on long-lived queues', async () => {
  const { kept, waiting } = await outputOf(`
    const [idle, busy] = [new unpark.TransferQueue(), new unpark.SynchronousQueue()];
    const stuck = new unpark.TransferQueue({ items: ['never taken'] });
    const { signal } = new AbortController();
    const iterator = busy.values({ signal });
    const before = heap();
    for (let i = 0; i < 50_000; i++) {
      const calls = [unpark.select({ idle: idle.onTake(), busy: busy.onTake() }, { signal }), iterator.next()];
      busy.offer(i);
      busy.offer(i);
      if (i % 2) calls.push(stuck.transfer(i, { signal }).catch(() => {}));
      stuck.remove(i);
      await Promise.all(calls);
    }
    const kept = heap() - before;
    await iterator.return();
    console.log(JSON.stringify({ kept, waiting: idle.waitingConsumers + stuck.waitingProducers }));`);
  expect([kept < MB, waiting]).toEqual([true, 0]);
});

it('ends 100,000 transfers on one signal, and as many selects on one close, without recursion or warning', async () => {
  const outcome = await outputOf(`
    const [out, source] = [new unpark.TransferQueue({ capacity: 50_000 }), new unpark.BlockingQueue()];
    const [controller, error] = [new AbortController(), new Error('stop')];
    let failures = 0;
    const count = (reason) => (failures += reason === error);
    const calls = Array.from({ length: 100_000 }, (_, i) => [
      out.transfer(i, { signal: controller.signal }).catch(count),
      unpark.select({ item: source.onTake() }).catch(count),
    ]);
    controller.abort(error);
    source.close(error);
    await Promise.all(calls.flat());
    console.log(JSON.stringify([failures, out.size, out.waitingProducers, source.waitingConsumers]));`);
  expect(outcome).toEqual([200_000, 0, 0, 0]);
});

it('on the real clock, releases nothing early and exits with a 30-day item left', async () => {
  const outcome = await outputOf(`
    const queue = new unpark.DelayQueue();
    queue.offer(Infinity, { delay: 30 * 86_400_000 });
    for (let i = 0; i < 200; i++) queue.offer(performance.now() + i / 7, { delay: i / 7 });
    let early = 0;
    while (queue.size > 1) early += (await queue.take({ timeout: 3_600_000 })) > performance.now();
    const last = await queue.take({ timeout: 5 }).catch((error) => error.name);
    console.log(JSON.stringify([early, last]));`);
  expect(outcome).toEqual([0, 'TimeoutError']);
});
