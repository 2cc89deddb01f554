// Two primitives written on QueuedSynchronizer, which supplies the line, signals and timeouts.
import assert from 'node:assert/strict';
import { QueuedSynchronizer, sleep, TimeoutError } from 'unpark';

/** Closed at state 0, and open for good at 1. */
class OneShotLatch extends QueuedSynchronizer {
  protected override tryAcquireShared(): boolean {
    return this.state === 1;
  }

  protected override tryReleaseShared(): boolean {
    this.state = 1;
    return true;
  }
}

/** Free at state 0, and held at 1. */
class SimpleMutex extends QueuedSynchronizer {
  protected override tryAcquire(): boolean {
    if (this.state === 1) return false;
    this.state = 1;
    return true;
  }

  protected override tryRelease(): boolean {
    if (this.state === 0) throw new Error('The mutex is not held');
    this.state = 0;
    return true;
  }
}

const start = new OneShotLatch();
const mutex = new SimpleMutex();
let counter = 0;

async function increment(): Promise<void> {
  await start.acquireShared();
  await mutex.acquire();
  try {
    const seen = counter;
    await sleep(1);
    counter = seen + 1;
  } finally {
    mutex.release();
  }
}

const workers = Array.from({ length: 20 }, increment);
await assert.rejects(start.acquireShared(1, { timeout: 10 }), TimeoutError);
assert.equal(counter, 0, 'nobody passes the closed latch');
start.releaseShared();
await Promise.all(workers);

console.log(`${workers.length} workers counted to ${counter}`);
assert.equal(counter, workers.length);
assert.throws(() => mutex.release(), /not held/);
