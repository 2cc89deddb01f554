import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { CancellationError, CompletableFuture, TimeoutError } from '../../lib/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import { outcome, pending, untilAborted } from './support.js';

const { allOf, anyOf, completedFuture, supplyAsync } = CompletableFuture;
const boom = new Error('boom');
const DAY = 86_400_000;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** A future whose supplier has started, and that supplier's signal. */
async function running(signal?: AbortSignal) {
  let own!: AbortSignal;
  const future = supplyAsync<unknown>((context) => ((own = context.signal), untilAborted(context)), {
    signal,
  });
  await flush();
  return { future, signal: own };
}

describe('cancel', () => {
  test('dependents may recover, and those that pass it on read cancelled', () => {
    const source = pending();
    const stages = [source.thenApply(String), source.whenComplete(() => {}), source.exceptionally(() => 1)];
    source.cancel();
    expect(stages.map(({ state }) => state)).toEqual(['cancelled', 'cancelled', 'fulfilled']);
  });

  test('it aborts its own supplier, and by default nothing further up', async () => {
    const { future, signal } = await running();
    future.thenApply(String).cancel();
    expect([future.state, signal.aborted]).toEqual(['pending', false]);
    future.cancel();
    expect(signal.reason).toBeInstanceOf(CancellationError);
  });

  test('upstream goes through every kind of stage, and aborts before a fallback runs', async () => {
    const heads = [await running(), await running(), await running()];
    const [a, b, c] = heads.map(({ future }) => future);
    const composed = completedFuture().thenComposeAsync(() => supplyAsync(() => c!));
    const tail = anyOf([allOf([a!.copy(), b!]), completedFuture().thenAccept(() => composed)]).handleAsync(
      String,
    );
    const fallback = tail.exceptionally(() => heads.map(({ signal }) => signal.aborted));
    await flush();
    tail.cancel({ upstream: true });
    expect(fallback.resultNow()).toEqual([true, true, true]);
    expect(heads.map(({ future }) => future.state)).toEqual(Array(3).fill('cancelled'));
  });

  test.each([
    ['a stage', (source: CompletableFuture<unknown>) => source.copy()],
    ['a then', (source: CompletableFuture<unknown>) => source.then()],
    ['a get', (source: CompletableFuture<unknown>) => source.get()],
  ])('upstream spares a source that %s still waits for', (_name, wait) => {
    const source = pending();
    void wait(source);
    const middle = source.copy();
    middle.copy().cancel({ upstream: true });
    expect([middle.state, source.state, source.numberOfDependents]).toEqual(['cancelled', 'pending', 1]);
  });

  test('upstream reaches the future that a runAsync action returned', async () => {
    const inner = pending();
    const outer = CompletableFuture.runAsync(() => inner);
    await flush();
    outer.cancel({ upstream: true });
    expect(inner.state).toBe('cancelled');
  });

  test('upstream reaches the top of a diamond with unequal sides', () => {
    const top = pending();
    allOf([top, top.copy().copy(), top.copy()]).cancel({ upstream: true });
    expect(top.state).toBe('cancelled');
  });

  test('upstream leaves the signal of a supplier that has succeeded alone', async () => {
    const head = supplyAsync(({ signal }) => signal);
    const tail = head.thenCompose(() => pending());
    await flush();
    tail.cancel({ upstream: true });
    expect(head.resultNow().aborted).toBe(false);
  });

  test("the caller's signal fails the future with its reason, through one listener that is then removed", async () => {
    const controller = new AbortController();
    const [first, second] = [await running(controller.signal), await running(controller.signal)];
    expect(listenerCount(controller.signal)).toBe(1);
    first.future.complete(1);
    controller.abort(boom);
    expect([outcome(second.future), second.signal.reason]).toEqual([['rejected', boom], boom]);
    const other = new AbortController().signal;
    await supplyAsync(() => 1, { signal: other });
    expect(listenerCount(other)).toBe(0);
  });

  test('a supplier never starts if its signal aborted, or its future was cancelled, beforehand', async () => {
    const supplier = jest.fn();
    expect(outcome(supplyAsync(supplier, { signal: AbortSignal.abort(boom) }))).toEqual(['rejected', boom]);
    supplyAsync(supplier).cancel();
    await flush();
    expect(supplier).not.toHaveBeenCalled();
  });

  test('a bad option changes nothing', () => {
    const future = pending();
    expect(() => future.cancel(true as any)).toThrow('options must be an options object, got true');
    expect(() => future.orTimeout(1, { upstream: 1 as any })).toThrow('upstream must be a boolean, got 1');
    expect(() => future.orTimeout('1' as any)).toThrow('ms must be a number, got "1"');
    expect(() => future.completeOnTimeout(1, NaN)).toThrow(RangeError);
    expect([future.state, jest.getTimerCount()]).toEqual(['pending', 0]);
  });
});

describe('timeouts', () => {
  test.each([100, 30 * DAY])(
    'orTimeout(%d) fails the same future on time, and aborts its supplier',
    async (ms) => {
      const { future, signal } = await running();
      expect(future.orTimeout(ms)).toBe(future);
      jest.advanceTimersByTime(ms - 1);
      jest.setSystemTime(Date.now() + DAY);
      expect(future.state).toBe('pending');
      jest.advanceTimersByTime(1);
      expect(future.exceptionNow()).toBeInstanceOf(TimeoutError);
      expect(signal.reason).toBe(future.exceptionNow());
    },
  );

  test('an upstream timeout cancels the sources, with the timeout as the cause', async () => {
    const { future, signal } = await running();
    const tail = future.thenApply(String).orTimeout(10, { upstream: true });
    jest.advanceTimersByTime(10);
    expect([tail.state, future.state]).toEqual(['rejected', 'cancelled']);
    expect(signal.reason.cause).toBe(tail.exceptionNow());
  });

  test('completeOnTimeout gives its value and aborts the supplier', async () => {
    const { future, signal } = await running();
    future.completeOnTimeout('stale', 10);
    jest.advanceTimersByTime(10);
    expect(future.resultNow()).toBe('stale');
    expect(signal.reason).toBeInstanceOf(TimeoutError);
  });

  test('zero means now, and Infinity never', () => {
    expect(outcome(pending().orTimeout(0))[1]).toBeInstanceOf(TimeoutError);
    expect(completedFuture(1).orTimeout(0).resultNow()).toBe(1);
    expect([pending().orTimeout(Infinity).state, jest.getTimerCount()]).toEqual(['pending', 0]);
  });

  test('no timer remains when the future settles first, by hand or in a chain', () => {
    const failing = pending()
      .orTimeout(DAY / 2)
      .completeOnTimeout(1, DAY);
    const source = pending();
    source.thenApply(String).orTimeout(DAY).thenApply(String);
    expect(jest.getTimerCount()).toBe(3);
    failing.completeExceptionally(boom);
    source.complete(1);
    expect([outcome(failing)[0], jest.getTimerCount()]).toEqual(['rejected', 0]);
  });

  test('a delayed executor waits from when the stage is ready, and drops its timer on a cancel', async () => {
    const executor = CompletableFuture.delayedExecutor(100);
    const source = pending();
    const [kept, dropped] = [
      source.thenApplyAsync(String, executor),
      source.thenApplyAsync(String, executor),
    ];
    await jest.advanceTimersByTimeAsync(500);
    source.complete(1);
    await jest.advanceTimersByTimeAsync(99);
    dropped.cancel();
    expect([kept.state, jest.getTimerCount()]).toEqual(['pending', 1]);
    await jest.advanceTimersByTimeAsync(1);
    expect(kept.resultNow()).toBe('1');
  });
});

describe('get', () => {
  test('giving up leaves the future as it is, and nothing behind', async () => {
    const future = new CompletableFuture({ name: 'config' });
    const controller = new AbortController();
    const waits = [{ timeout: 5 }, { timeout: 0 }, { signal: controller.signal }].map((o) =>
      track(future.get(o)),
    );
    expect(future.numberOfDependents).toBe(2);
    controller.abort(boom);
    await jest.advanceTimersByTimeAsync(5);
    expect(waits.map(({ error }) => error.message)).toEqual([
      'Timed out after 5 ms waiting for CompletableFuture "config"',
      'Timed out after 0 ms waiting for CompletableFuture "config"',
      'boom',
    ]);
    expect([future.state, future.numberOfDependents]).toEqual(['pending', 0]);
  });

  test('an outcome ends the wait, its timer and its listener', async () => {
    const [good, bad] = [pending(), pending()];
    const { signal } = new AbortController();
    const waits = [good.get({ signal, timeout: DAY }), bad.get({ signal }), bad.get()].map(track);
    good.complete(1);
    bad.completeExceptionally(boom);
    await flush();
    expect(waits.map(({ value, error }) => value ?? error)).toEqual([1, boom, boom]);
    expect([jest.getTimerCount(), listenerCount(signal), await good.get({ timeout: 0 })]).toEqual([0, 0, 1]);
  });

  test('an abort that came first wins, even over a value that is there', async () => {
    const future = pending();
    const controller = new AbortController();
    controller.signal.addEventListener('abort', () => future.complete(1));
    const wait = future.get({ signal: controller.signal });
    controller.abort(boom);
    await expect(wait).rejects.toBe(boom);
    await expect(future.get({ signal: controller.signal })).rejects.toBe(boom);
    await expect(future.get(5 as any)).rejects.toThrow('options must be an options object, got 5');
  });
});
