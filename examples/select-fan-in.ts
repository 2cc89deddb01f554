// Fan-in: one loop serves two queues of different types until both are closed. With `Promise.race` in
// place of `select`, the losing `take` would swallow an item on every round.
import assert from 'node:assert/strict';
import { type AsyncQueue, BlockingQueue, ClosedError, select, sleep, SynchronousQueue } from 'unpark';

const payments = new BlockingQueue<number>({ name: 'payments', capacity: 2 });
const notes = new SynchronousQueue<string>({ name: 'notes' });

async function feed<T>(queue: AsyncQueue<T>, items: T[], pause: number): Promise<void> {
  for (const item of items) {
    await queue.put(item);
    await sleep(pause);
  }
  queue.close();
}

const feeding = Promise.all([feed(payments, [10, 20, 30, 40], 2), feed(notes, ['open', 'audit', 'shut'], 7)]);
const clauses = { payment: payments.onTake(), note: notes.onTake() };
const log: string[] = [];
let total = 0;

try {
  for (;;) {
    const { key, value } = await select(clauses);
    // `key` tells the compiler what `value` is.
    if (key === 'payment') total += value;
    else log.push(value.toUpperCase());
  }
} catch (error) {
  if (!(error instanceof ClosedError)) throw error;
}
await feeding;

console.log(`total ${total}; notes ${log.join(', ')}`);
assert.equal(total, 100);
assert.deepEqual(log, ['OPEN', 'AUDIT', 'SHUT']);
