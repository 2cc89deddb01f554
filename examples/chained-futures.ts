// Chain steps, join a second result, and put one deadline and one fallback on the whole.
import assert from 'node:assert/strict';
import { CompletableFuture, sleep } from 'unpark';

/** Stands for a call to a service that answers after `ms`. */
function call<T>(answer: T, ms: number): CompletableFuture<T> {
  return CompletableFuture.supplyAsync(({ signal }) => sleep(ms, { signal }).then(() => answer));
}

function quote(rateDelay: number, deadline: number): CompletableFuture<string> {
  return call({ item: 'tea', quantity: 3 }, 10)
    .thenCompose((order) => call(order.quantity * 4, 10))
    .thenCombine(call(1.25, rateDelay), (euros, rate) => euros * rate)
    .thenApply((dollars) => `$${dollars.toFixed(2)}`)
    .orTimeout(deadline, { upstream: true })
    .exceptionally(() => 'no quote');
}

const quick = await quote(10, 5000);
// The deadline also aborts the hour-long call, which is why this program can exit.
const stalled = await quote(3_600_000, 100);

console.log({ quick, stalled });
assert.deepEqual([quick, stalled], ['$15.00', 'no quote']);
