// A pool of connections. The Semaphore has a permit for each, so whoever holds one finds a connection idle.
import assert from 'node:assert/strict';
import { Semaphore, sleep, TimeoutError, type WaitOptions } from 'unpark';

class Pool<R> {
  readonly #permits: Semaphore;

  constructor(readonly idle: R[]) {
    this.#permits = new Semaphore(idle.length, { name: 'pool' });
  }

  use<T>(fn: (resource: R) => Promise<T>, options?: WaitOptions): Promise<T> {
    return this.#permits.withPermit(async () => {
      const resource = this.idle.pop()!;
      try {
        return await fn(resource);
      } finally {
        this.idle.push(resource);
      }
    }, options);
  }
}

const pool = new Pool(Array.from({ length: 3 }, () => ({ busy: false, queries: 0 })));

async function query(connection: { busy: boolean; queries: number }): Promise<void> {
  assert.ok(!connection.busy, 'a connection has one user at a time');
  connection.busy = true;
  await sleep(2);
  connection.busy = false;
  connection.queries++;
}

const queries = Array.from({ length: 30 }, () => pool.use(query));
await assert.rejects(pool.use(query, { timeout: 0 }), TimeoutError);
await Promise.all(queries);
await assert.rejects(pool.use(() => Promise.reject(new Error('bad query'))));

const counts = pool.idle.map((connection) => connection.queries);
console.log(`Queries on each connection: ${counts.join(', ')}`);
assert.equal(counts.length, 3, 'a failed query gives its connection back');
assert.equal(
  counts.reduce((sum, count) => sum + count),
  30,
);
