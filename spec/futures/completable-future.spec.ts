import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, test } from '@jest/globals';
import pLimit from 'p-limit';
import { CompletableFuture, createLimiter, IllegalStateError, ReentrantLock } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { outcome, pending } from './support.js';

const { completedFuture, failedFuture, supplyAsync } = CompletableFuture;
const boom = new Error('boom');

describe('settling and reading', () => {
  test.each([
    ['fulfilled', (future: CompletableFuture<number>) => future.complete(1), [true, false, false]],
    [
      'rejected',
      (future: CompletableFuture<number>) => future.completeExceptionally(boom),
      [true, true, false],
    ],
    ['cancelled', (future: CompletableFuture<number>) => future.cancel(), [true, true, true]],
  ])('only the call that made it %s returns true', (state, end, flags) => {
    const future = pending<number>();
    const read = () => [future.isDone, future.isCompletedExceptionally, future.isCancelled];
    expect([future.getNow(9), ...read()]).toEqual([9, false, false, false]);
    expect(end(future)).toBe(true);
    expect([future.complete(2), future.completeExceptionally(boom), future.cancel()]).toEqual([
      false,
      false,
      false,
    ]);
    expect([outcome(future)[0], ...read()]).toEqual([state, ...flags]);
  });

  test('reading the wrong kind of outcome says which future it was and how it stands', () => {
    const future = new CompletableFuture({ name: 'config' });
    expect(() => future.resultNow()).toThrow('CompletableFuture "config" is pending, not fulfilled');
    future.completeExceptionally(boom);
    expect(() => future.resultNow()).toThrow(
      expect.objectContaining({ name: 'IllegalStateError', cause: boom }),
    );
    expect(future.exceptionNow()).toBe(boom);
    expect(() => completedFuture(1).exceptionNow()).toThrow(IllegalStateError);
  });

  test('undefined is a value and an error like any other', () => {
    expect(completedFuture().getNow('fallback' as any)).toBeUndefined();
    expect(outcome(failedFuture(undefined).thenApply(() => 1))).toEqual(['rejected', undefined]);
  });

  test('obtrusion replaces the outcome for later stages only', () => {
    const future = pending<number>();
    const early = future.thenApply((x) => x);
    future.obtrudeValue(1);
    future.obtrudeException(boom);
    expect(outcome(future.copy())).toEqual(['rejected', boom]);
    future.obtrudeValue(2);
    expect(() => future.obtrudeValue(Promise.resolve(3) as any)).toThrow('value must be a plain value');
    expect([early.resultNow(), future.thenApply((x) => x).resultNow()]).toEqual([1, 2]);
  });

  test('then, catch and finally give native promises and call back later', async () => {
    const seen: string[] = [];
    const results = [
      completedFuture(1).then((x) => seen.push('then') + x),
      failedFuture(boom).catch((error) => error),
      completedFuture(3).finally(() => seen.push('finally')),
    ];
    expect([seen, results.every((result) => result instanceof Promise)]).toEqual([[], true]);
    expect(await Promise.all(results)).toEqual([2, boom, 3]);
  });

  test('it shows no internals to a logger', () => {
    expect(JSON.stringify(pending().thenApply(String))).toBe('{}');
  });
});

describe('thenables', () => {
  test('complete with a promise follows it, skips the function, and shuts out later completers', async () => {
    const source = pending();
    const stage = source.thenApply(() => 'function');
    const late = deferred<string>();
    expect([
      stage.complete(late.promise),
      stage.complete('second'),
      stage.completeExceptionally(boom),
    ]).toEqual([true, false, false]);
    source.complete(0);
    expect(stage.state).toBe('pending');
    late.resolve('promise');
    expect(await stage).toBe('promise');
  });

  test('a future that is given itself fails and does not hang', async () => {
    const [byHand, source] = [pending(), pending()];
    byHand.complete(byHand);
    const composed: CompletableFuture<unknown> = source.thenCompose(() => composed);
    source.complete(1);
    const supplied: CompletableFuture<unknown> = supplyAsync(() => supplied);
    for (const future of [byHand, composed, supplied])
      await expect(future).rejects.toThrow('cannot wait for itself');
  });

  test('a longer cycle stays pending, and upstream cancellation ends it', () => {
    const [a, b] = [pending(), pending()];
    a.complete(b);
    b.complete(a);
    expect(a.cancel({ upstream: true })).toBe(true);
    expect(b.state).toBe('cancelled');
  });

  test('a lazy thenable is started once, and only its first answer counts', async () => {
    let starts = 0;
    const query: any = {
      then: (resolve: any, reject: any) => (starts++, resolve(completedFuture(1)), reject(boom)),
    };
    expect(await completedFuture().thenApplyAsync(() => query, pLimit(1))).toBe(1);
    expect(starts).toBe(1);
  });

  test('a then that throws when read fails the stage, not the completer', () => {
    const trap = {
      get then() {
        throw boom;
      },
    };
    expect(outcome(completedFuture().thenApply(() => trap))).toEqual(['rejected', boom]);
    expect(outcome(completedFuture(trap))).toEqual(['rejected', boom]);
  });

  test('from follows a promise, and returns a future as it is', async () => {
    const future = pending();
    expect(CompletableFuture.from(future)).toBe(future);
    await expect(CompletableFuture.from(Promise.reject(boom))).rejects.toBe(boom);
  });
});

describe('order and re-entrancy', () => {
  test('stages of one future run in the order added, whatever their kind, and before their own stages', () => {
    const source = pending();
    const order: string[] = [];
    const note = (name: string) => () => void order.push(name);
    source.thenApply(note('apply')).thenApply(note('below apply'));
    source.thenCombine(completedFuture(), note('combine'));
    source.thenRun(() => void source.thenRun(note('added while firing')));
    source.applyToEither(pending(), note('either'));
    source.complete(1);
    expect(order).toEqual(['apply', 'combine', 'either', 'added while firing', 'below apply']);
  });

  test('a stage made ready inside a function runs after it, and before the outermost call returns', () => {
    const [outer, inner] = [pending(), pending()];
    const order: string[] = [];
    inner.thenRun(() => order.push('inner stage'));
    outer
      .thenApply(() => order.push(`completed ${inner.complete(1)}, ${inner.state}`))
      .thenApply(() => order.push('outer stage'));
    outer.complete(1);
    expect(order).toEqual(['completed true, fulfilled', 'inner stage', 'outer stage']);
  });

  test('a stage that an earlier sibling cancels does not run', () => {
    const source = pending();
    let ran = false;
    source.thenRun(() => second.cancel());
    const second = source.thenRun(() => (ran = true));
    source.complete(1);
    expect([ran, second.state]).toEqual([false, 'cancelled']);
  });

  test('a function that completes its own stage wins over its return value', () => {
    const source = pending();
    const stage: CompletableFuture<string> = source.thenApply(() => (stage.complete('by hand'), 'returned'));
    const next = stage.thenApply((text) => text);
    source.complete(1);
    expect([stage.resultNow(), next.resultNow()]).toEqual(['by hand', 'by hand']);
  });

  test('a then added during the firing does not pass an earlier one', async () => {
    const source = pending();
    const order: number[] = [];
    source.thenRun(() => void source.then(() => order.push(2)));
    void source.then(() => order.push(1));
    source.complete(0);
    await flush();
    expect(order).toEqual([1, 2]);
  });
});

describe('async context', () => {
  test("a plain stage sees its completer's, and async stages, suppliers and then see their submitter's", async () => {
    const storage = new AsyncLocalStorage<string>();
    const read = () => storage.getStore();
    const source = pending();
    const limit = createLimiter(1);
    const reads = storage.run('submitter', () => [
      source.thenApply(read),
      source.thenApplyAsync(read),
      source.thenApplyAsync(read, limit),
      source.then(read),
      supplyAsync(read, { executor: CompletableFuture.delayedExecutor(0, limit) }),
    ]);
    storage.run('completer', () => source.complete(1));
    expect(await Promise.all(reads)).toEqual(['completer', ...Array(4).fill('submitter')]);
  });

  test.each([1, 2])("%d plain stages do not inherit their completer's ReentrantLock hold", async (count) => {
    const lock = new ReentrantLock();
    const source = pending();
    const stages = Array.from({ length: count }, () => source.thenApply(() => lock.isHeldByCurrentTask));
    expect(await lock.withLock(() => source.complete(1) && lock.isHeldByCurrentTask)).toBe(true);
    expect(await Promise.all(stages)).toEqual(Array(count).fill(false));
  });
});

describe('executors', () => {
  test.each([
    ['createLimiter', createLimiter],
    ['p-limit', pLimit],
  ])(
    '%s keeps its slot until the work has ended, even if the future was cancelled',
    async (_name, create) => {
      const executor = create(1);
      const work = deferred();
      const started: string[] = [];
      const first = supplyAsync(() => (started.push('first'), work.promise), { executor });
      const skipped = supplyAsync(() => started.push('skipped'), { executor });
      const last = completedFuture().thenRunAsync(() => started.push('last'), executor);
      await flush();
      first.cancel({ upstream: true });
      skipped.cancel();
      await flush();
      expect(started).toEqual(['first']);
      work.reject(boom);
      await last;
      expect(started).toEqual(['first', 'last']);
    },
  );

  test('an executor that throws or rejects fails the stage', async () => {
    const throwing = () => {
      throw boom;
    };
    await expect(completedFuture().thenRunAsync(() => {}, throwing)).rejects.toBe(boom);
    await expect(supplyAsync(() => 1, { executor: () => Promise.reject(boom) })).rejects.toBe(boom);
  });

  test('a task that is run twice calls its function once, and never fails', async () => {
    let calls = 0;
    let runs: unknown[] = [];
    const future = supplyAsync(() => (calls++, Promise.reject(boom)), {
      executor: (task) => (runs = [task(), task()]),
    });
    await expect(future).rejects.toBe(boom);
    expect([calls, await Promise.all(runs)]).toEqual([1, [undefined, undefined]]);
  });

  test('a supplier starts in a later microtask, and runAsync waits for it and gives nothing', async () => {
    const work = deferred<number>();
    let started = false;
    const done = track(CompletableFuture.runAsync(() => ((started = true), work.promise)));
    expect(started).toBe(false);
    await flush();
    expect([started, done.state]).toEqual([true, 'pending']);
    work.resolve(1);
    await flush();
    expect(done).toEqual({ state: 'fulfilled', value: undefined });
  });

  test("completeAsync races the stage's own source, and the loser is let go of", async () => {
    const [source, inner] = [pending(), pending()];
    const stage = source.thenApply(() => 'source').completeAsync(() => inner);
    await flush();
    source.complete(1);
    expect([stage.resultNow(), inner.numberOfDependents]).toEqual(['source', 0]);
  });

  test('bad arguments are named', () => {
    expect(() => supplyAsync(1 as any)).toThrow('supplier must be a function, got 1');
    expect(() => CompletableFuture.runAsync(null as any)).toThrow('must be a function, got null');
    expect(() => supplyAsync(() => 1, pLimit(1) as any)).toThrow('options must be an options object');
    expect(() => supplyAsync(() => 1, { executor: 4 as any })).toThrow('executor must be a function, got 4');
    expect(() => supplyAsync(() => 1, { signal: {} as any })).toThrow('signal must be an AbortSignal');
    expect(() => CompletableFuture.delayedExecutor(NaN)).toThrow('ms must be a number, got NaN');
    expect(() => new CompletableFuture((() => {}) as any)).toThrow('options must be an options object');
  });
});
