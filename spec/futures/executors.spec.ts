import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import {
  CompletableFuture,
  createLimiter,
  type Executor,
  OverloadError,
  RateLimiter,
  sleep,
} from '../../lib/index.js';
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

type Future = CompletableFuture<unknown>;
type Submit = (fn: () => unknown, executor: Executor) => Future;

const submissions: Record<string, Submit> = {
  'a supplier': (fn, executor) => supplyAsync(fn, { executor }),
  'an async stage': (fn, executor) => completedFuture().thenRunAsync(fn, executor),
  'a delayed supplier': (fn, executor) => supplyAsync(fn, { executor: delayedExecutor(1, executor) }),
  'a supplier delayed twice': (fn, executor) =>
    supplyAsync(fn, { executor: delayedExecutor(1, delayedExecutor(1, executor)) }),
};

const endings: Record<string, (future: Future) => unknown> = {
  cancelled: (future) => future.cancel(),
  'cancelled from downstream': (future) => future.copy().cancel({ upstream: true }),
  'timed out': (future) => future.orTimeout(0).exceptionally(String),
  'given a fallback': (future) => future.completeOnTimeout(1, 0),
  'completed by hand': (future) => future.complete(1),
};

const onePerSecond = { limit: 1, interval: 1000 };
const limiters = {
  'a rate': () => createLimiter({ rate: onePerSecond }),
  'a rate for each key': () => createLimiter({ perKey: { rate: onePerSecond } }),
  'a shared RateLimiter': () => createLimiter({ rate: new RateLimiter(onePerSecond) }),
};

describe.each(Object.entries(submissions))('%s that waits in a limiter', (_name, submit) => {
  test.each(Object.entries(endings))('leaves the queue at once when it is %s', async (_name, end) => {
    const limit = createLimiter(1);
    void limit(() => sleep(100));
    const future = submit(String, limit);
    await advance(2);
    expect(limit.pendingCount).toBe(1);
    end(future);
    expect({ pending: limit.pendingCount, active: limit.activeCount }).toEqual({ pending: 0, active: 1 });
    await advance(100);
  });

  test.each(Object.entries(limiters))('uses nothing of %s once it is cancelled', async (_name, make) => {
    const limit = make();
    const [, cancelled, next] = [1, 2, 3].map(() => submit(String, limit));
    await advance(500);
    cancelled!.cancel();
    await advance(502);
    expect(next!.state).toBe('fulfilled');
  });

  test('keeps its slot if it is cancelled after it has started', async () => {
    const limit = createLimiter(1);
    const future = submit(() => sleep(100), limit);
    await advance(2);
    future.cancel();
    await advance(50);
    expect(limit.activeCount).toBe(1);
    await advance(50);
    expect(limit.activeCount).toBe(0);
  });

  test("fails with the limiter's refusal", async () => {
    const limit = createLimiter({ concurrency: 1, maxWaiters: 0 });
    void limit(() => sleep(100));
    const result = track(submit(String, limit));
    await advance(2);
    expect(result.error).toBeInstanceOf(OverloadError);
  });
});

test('a limiter that is offered twice its rate in futures with a timeout spends all of it on live ones', async () => {
  const executor = createLimiter({ rate: { limit: 10, interval: 1000 } });
  const results = [];
  for (let offered = 0; offered < 200; offered++) {
    results.push(track(supplyAsync(String, { executor }).orTimeout(300)));
    await advance(50);
  }
  expect(results.filter(({ state }) => state === 'fulfilled').length).toBeGreaterThanOrEqual(100);
});
