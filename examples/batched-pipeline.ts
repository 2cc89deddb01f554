// A bounded pipeline: readings are converted by three workers and written in batches. On shutdown the
// input stops, each stage closes the next when it has finished, and nothing accepted is lost. If a
// stage fails, the group's signal stops the others.
import assert from 'node:assert/strict';
import { BlockingQueue, ClosedError, sleep, TaskGroup } from 'unpark';

const readings = new BlockingQueue<number>({ name: 'readings', capacity: 8 });
const rows = new BlockingQueue<string>({ name: 'rows', capacity: 20 });
const batches: string[][] = [];
let accepted = 0;

function ignoreClosed(error: unknown): void {
  if (!(error instanceof ClosedError)) throw error;
}

/** It would run for ever, and as fast as it could: `put` slows it down, and `close` stops it. */
async function produce(signal: AbortSignal): Promise<void> {
  for (; ; accepted++) await readings.put(accepted, { signal });
}

async function convert(signal: AbortSignal): Promise<void> {
  for await (const reading of readings.values({ signal })) await rows.put(`row ${reading}`, { signal });
}

async function write(signal: AbortSignal): Promise<void> {
  for (;;) {
    const batch = await rows.takeBatch(20, { linger: 10, signal });
    await sleep(5); // one round trip to the database for the whole batch
    // A server would do this on SIGTERM.
    if (batches.push(batch) === 10) readings.close();
  }
}

await TaskGroup.run(async (group) => {
  group.spawn(({ signal }) => produce(signal).catch(ignoreClosed));
  group.spawn(({ signal }) => write(signal).catch(ignoreClosed));
  await Promise.all([1, 2, 3].map(() => group.spawn(({ signal }) => convert(signal))));
  rows.close();
});

const written = batches.flat();
console.log(`accepted ${accepted} readings, and wrote ${written.length} rows in ${batches.length} batches`);
assert.deepEqual(written.sort(), Array.from({ length: accepted }, (_, reading) => `row ${reading}`).sort());
assert.ok(batches.length < accepted / 10, 'the writes were batched');
