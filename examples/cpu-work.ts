// CPU work belongs on threads. Passing the supplier's signal to piscina lets a timeout stop the thread.
import assert from 'node:assert/strict';
import { Piscina } from 'piscina';
import { CompletableFuture, TimeoutError } from 'unpark';

const threads = new Piscina({
  filename: new URL('workers/count-primes.mjs', import.meta.url).href,
  minThreads: 1,
  maxThreads: 1,
  execArgv: [],
});

function countPrimes(from: number, to: number): CompletableFuture<number> {
  return CompletableFuture.supplyAsync(({ signal }) => threads.run({ from, to }, { signal }));
}

const endless = countPrimes(0, Infinity)
  .thenApply((count) => `${count} primes`)
  .orTimeout(300, { upstream: true });
await assert.rejects(endless.get(), TimeoutError);
console.log('The endless count was stopped.');

// There is one thread, so this could not finish if the endless count still had it.
const total = await countPrimes(0, 50_000).thenCombine(
  countPrimes(50_000, 100_000),
  (low, high) => low + high,
);
console.log(`${total} primes below 100,000`);
assert.equal(total, 9592);
await threads.destroy();
