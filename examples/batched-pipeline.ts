// A bounded pipeline: readings are converted by three workers and written in batches. On shutdown the
// input stops, each stage closes the next when it has finished, and nothing accepted is lost.
import assert from 'node:assert/strict';
import { BlockingQueue, ClosedError, sleep } from 'unpark';

const readings = new BlockingQueue<number>({ name: 'readings', capacity: 8 });
const rows = new BlockingQueue<string>({ name: 'rows', capacity: 20 });
const batches: string[][] = [];
let accepted = 0;

function ignoreClosed(error: unknown): void {
  if (!(error instanceof ClosedError)) throw error;
}

/** It would run for ever, and as fast as it could: `put` slows it down, and `close` stops it. */
async function produce(): Promise<void> {
  for (; ; accepted++) await readings.put(accepted);
}

async function convert(): Promise<void> {
  for await (const reading of readings) await rows.put(`row ${reading}`);
}

async function write(): Promise<void> {
  for (;;) {
    const batch = await rows.takeBatch(20, { linger: 10 });
    await sleep(5); // one round trip to the database for the whole batch
    // A server would do this on SIGTERM.
    if (batches.push(batch) === 10) readings.close();
  }
}

await Promise.all([
  produce().catch(ignoreClosed),
  Promise.all([convert(), convert(), convert()]).then(
    () => rows.close(),
    (error) => rows.close(error),
  ),
  write().catch(ignoreClosed),
]);

const written = batches.flat();
console.log(`accepted ${accepted} readings, and wrote ${written.length} rows in ${batches.length} batches`);
assert.deepEqual(written.sort(), Array.from({ length: accepted }, (_, reading) => `row ${reading}`).sort());
assert.ok(batches.length < accepted / 10, 'the writes were batched');
