import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { CompletableFuture, createLimiter } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { advance } from '../support/time.js';
import { pending } from './support.js';

const { completedFuture, delayedExecutor, supplyAsync } = CompletableFuture;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

describe("an executor's slot", () => {
  test.each([0, 10])('returns when a future is cancelled %d ms into a delay inside it', async (ms) => {
    const limit = createLimiter(1);
    const [supplier, inner] = [jest.fn(), jest.fn()];
    const future = supplyAsync(supplier, {
      executor: (task) => limit(() => delayedExecutor(50, inner)(task)),
    });
    await (ms ? advance(ms) : undefined);
    future.cancel();
    await flush();
    expect([limit.activeCount, jest.getTimerCount()]).toEqual([0, 0]);
    await advance(50);
    expect([supplier.mock.calls, inner.mock.calls]).toEqual([[], []]);
  });

  test('is kept for a future that the function returned, until nobody waits for that', async () => {
    const executor = createLimiter(1);
    const future = supplyAsync(() => pending(), { executor });
    await flush();
    expect(executor.activeCount).toBe(1);
    future.cancel();
    await flush();
    expect(executor.activeCount).toBe(0);
  });

  test('is not asked for by a future that has ended', async () => {
    const executor = jest.fn();
    supplyAsync(() => 1, { executor }).cancel();
    completedFuture(1).completeAsync(() => 2, { executor });
    await flush();
    expect(executor).not.toHaveBeenCalled();
  });

  test('a delayed executor runs any function, and gives its result', async () => {
    const work = deferred<number>();
    const result = track(delayedExecutor(10)(() => work.promise) as Promise<number>);
    work.resolve(1);
    await advance(9);
    expect(result.state).toBe('pending');
    await advance(1);
    expect(result.value).toBe(1);
  });
});
