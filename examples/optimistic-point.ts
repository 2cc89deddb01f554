// A point whose coordinates live in an async store, so that a reader can see one old and one new.
// Optimistic reads never hold up a writer, and are repeated under the lock when one got in between.
import assert from 'node:assert/strict';
import { setImmediate as roundTrip } from 'node:timers/promises';
import { StampedLock } from 'unpark';

const stored = { x: 0, y: 0 };
const load = async (axis: 'x' | 'y'): Promise<number> => (await roundTrip(), stored[axis]);
const lock = new StampedLock();
let attempts = 0;

async function store(x: number, y: number): Promise<void> {
  stored.x = x;
  await roundTrip();
  stored.y = y;
}

function position(): Promise<number[]> {
  return lock.read(async () => {
    attempts++;
    return [await load('x'), await load('y')];
  });
}

/** Looks under the read lock, and becomes a writer only if there is something to write. */
async function moveIfAtOrigin(x: number, y: number): Promise<boolean> {
  let stamp = await lock.readLock();
  try {
    while ((await load('x')) === 0 && (await load('y')) === 0) {
      const writeStamp = lock.tryConvertToWriteLock(stamp);
      if (writeStamp) {
        stamp = writeStamp;
        await store(x, y);
        return true;
      }
      // Somebody else reads or waits. Queue as a writer, then look again.
      lock.unlockRead(stamp);
      stamp = await lock.writeLock();
    }
    return false;
  } finally {
    lock.unlock(stamp);
  }
}

const moves = Promise.all([moveIfAtOrigin(3, 3), moveIfAtOrigin(7, 7)]);
const seen: number[][] = [];
while (seen.length < 6) seen.push(await position());

console.log(`${seen.length} reads took ${attempts} attempts, and saw ${seen.join(' ')}`);
assert.deepEqual((await moves).toSorted(), [false, true], 'exactly one mover found it at the origin');
assert.ok(
  seen.every(([x, y]) => x === y),
  'no read was torn',
);
assert.ok(attempts > seen.length, 'the write spoiled an optimistic read');
