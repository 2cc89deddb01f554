import { describe, expect, test } from '@jest/globals';
import { CancellationError, CompletableFuture } from '../../lib/index.js';
import { deferred, flush } from '../support/async.js';
import { outcome, pending } from './support.js';

interface Method {
  name: string;
  inputs: 'one' | 'both' | 'either';
  /** The function's arguments after the source's success, if that calls it. */
  onValue?: unknown[];
  onError?: (error: unknown) => unknown[];
  gives: 'result' | 'nothing' | 'input';
}

const either = (error: unknown) => [undefined, error];
const methods: Method[] = [
  { name: 'thenApply', inputs: 'one', onValue: [1], gives: 'result' },
  { name: 'thenAccept', inputs: 'one', onValue: [1], gives: 'nothing' },
  { name: 'thenRun', inputs: 'one', onValue: [], gives: 'nothing' },
  { name: 'thenCompose', inputs: 'one', onValue: [1], gives: 'result' },
  { name: 'handle', inputs: 'one', onValue: [1, undefined], onError: either, gives: 'result' },
  { name: 'whenComplete', inputs: 'one', onValue: [1, undefined], onError: either, gives: 'input' },
  { name: 'exceptionally', inputs: 'one', onError: (error) => [error], gives: 'result' },
  { name: 'exceptionallyCompose', inputs: 'one', onError: (error) => [error], gives: 'result' },
  { name: 'thenCombine', inputs: 'both', onValue: [1, 2], gives: 'result' },
  { name: 'thenAcceptBoth', inputs: 'both', onValue: [1, 2], gives: 'nothing' },
  { name: 'runAfterBoth', inputs: 'both', onValue: [], gives: 'nothing' },
  { name: 'applyToEither', inputs: 'either', onValue: [1], gives: 'result' },
  { name: 'acceptEither', inputs: 'either', onValue: [1], gives: 'nothing' },
  { name: 'runAfterEither', inputs: 'either', onValue: [], gives: 'nothing' },
];

const sourceError = new Error('source');
const ownError = new Error('function');
const endings = {
  fulfilled: (source: CompletableFuture<number>) => source.complete(1),
  rejected: (source: CompletableFuture<number>) => source.completeExceptionally(sourceError),
  cancelled: (source: CompletableFuture<number>) => source.cancel(),
};
const bodies: Record<string, { run(): unknown; fails?: true; late?: true }> = {
  returns: { run: () => 7 },
  throws: {
    run() {
      throw ownError;
    },
    fails: true,
  },
  'returns a future': { run: () => CompletableFuture.completedFuture(7) },
  'returns a failed future': { run: () => CompletableFuture.failedFuture(ownError), fails: true },
  'returns a promise': { run: async () => 7, late: true },
  'returns a failed promise': { run: () => Promise.reject(ownError), fails: true, late: true },
};

describe.each(methods)('$name', ({ name, inputs, onValue, onError, gives }) => {
  describe.each(['plain', 'async', 'on an executor'])('%s', (mode) => {
    function setUp(run: () => unknown) {
      const source = pending<number>();
      const other = inputs === 'both' ? CompletableFuture.completedFuture(2) : pending();
      const calls: unknown[][] = [];
      const tasks: (() => unknown)[] = [];
      const args = [
        ...(inputs === 'one' ? [] : [other]),
        (...received: unknown[]) => (calls.push(received), run()),
        ...(mode === 'on an executor' ? [(task: () => unknown) => void tasks.push(task)] : []),
      ];
      const add = (): CompletableFuture<unknown> =>
        (source as any)[mode === 'plain' ? name : `${name}Async`](...args);
      return { source, other, calls, tasks, add };
    }

    describe.each(['before', 'after'])('input settled %s', (when) => {
      test.each(['fulfilled', 'rejected', 'cancelled'] as const)(
        '%s, with each kind of function',
        async (ending) => {
          for (const [kind, body] of Object.entries(bodies)) {
            const { source, other, calls, tasks, add } = setUp(body.run);
            if (when === 'before') endings[ending](source);
            const stage = add();
            if (when === 'after') {
              await flush(5);
              expect([stage.state, calls]).toEqual(['pending', []]);
              endings[ending](source);
            }

            const input = outcome(source);
            if (ending === 'cancelled') expect(input[1]).toBeInstanceOf(CancellationError);
            const args = ending === 'fulfilled' ? onValue : onError?.(input[1]);
            expect(stage.isDone).toBe(!args || (mode === 'plain' && !body.late));
            expect(calls.length).toBe(args && mode === 'plain' ? 1 : 0);
            await flush(10);
            if (mode === 'on an executor') {
              expect([calls.length, tasks.length]).toEqual([0, args ? 1 : 0]);
              await tasks[0]?.();
            }

            let expected: unknown[] = ['fulfilled', gives === 'result' ? 7 : undefined];
            if (gives === 'input') expected = input;
            if (body.fails) expected = ['rejected', ownError];
            if (!args || (gives === 'input' && ending !== 'fulfilled')) expected = input;
            expect([kind, ...outcome(stage)]).toStrictEqual([kind, ...expected]);
            expect(calls).toStrictEqual(args ? [args] : []);
            expect(other.numberOfDependents).toBe(0);
          }
        },
      );
    });

    test('completing it by hand skips the function and leaves the inputs alone', async () => {
      const { source, other, calls, tasks, add } = setUp(() => 7);
      const stage = add();
      expect(stage.complete(20)).toBe(true);
      expect([source.state, source.numberOfDependents, other.numberOfDependents]).toEqual(['pending', 0, 0]);
      endings[onValue ? 'fulfilled' : 'rejected'](source);
      await flush(10);
      expect([outcome(stage), calls, tasks]).toEqual([['fulfilled', 20], [], []]);
    });

    test('abandoning it lets go of the future that its function returned', async () => {
      const inner = pending();
      const { source, tasks, add } = setUp(() => inner);
      const stage = add();
      endings[onValue ? 'fulfilled' : 'rejected'](source);
      await flush(10);
      const slot = tasks[0]?.();
      expect(inner.numberOfDependents).toBe(1);
      stage.cancel();
      await slot;
      expect([inner.state, inner.numberOfDependents]).toEqual(['pending', 0]);
    });
  });

  test('a bad argument throws and adds no stage', () => {
    const source: any = pending();
    const other = inputs === 'one' ? [] : [source];
    expect(() => source[name](...other, 'f')).toThrow('fn must be a function, got "f"');
    expect(() => source[`${name}Async`](...other)).toThrow('fn must be a function, got undefined');
    expect(() => source[`${name}Async`](...other, () => {}, null)).toThrow(
      'executor must be a function, got null',
    );
    if (other.length)
      expect(() => source[name](5, () => {})).toThrow('other must be a future or a promise, got 5');
    expect(source.numberOfDependents).toBe(0);
  });
});

test('completing a doubling stage with 20 gives 20, and completing its source gives 40', () => {
  const byHand = pending<number>().thenApply((x) => x * 2);
  byHand.complete(20);
  const source = pending<number>();
  const bySource = source.thenApply((x) => x * 2);
  source.complete(20);
  expect([byHand.resultNow(), bySource.resultNow()]).toEqual([20, 40]);
});

describe('several inputs', () => {
  test('allOf waits for every input, and the leftmost failure wins though it came last', () => {
    const [a, b, c] = [pending(), pending(), pending()];
    const all = CompletableFuture.allOf([a, b, c]);
    const both = a.thenCombine(b, () => 0);
    b.completeExceptionally(ownError);
    expect(both.state).toBe('pending');
    a.completeExceptionally(sourceError);
    expect([outcome(both), all.state]).toEqual([['rejected', sourceError], 'pending']);
    c.complete(3);
    expect(outcome(all)).toEqual(['rejected', sourceError]);
  });

  test('allOf takes any iterable of futures, promises and values, duplicates too, and keeps their order', async () => {
    const future = pending();
    const all = CompletableFuture.allOf([future, Promise.resolve(2), 3, future].values());
    expect(future.numberOfDependents).toBe(1);
    future.complete(1);
    expect(await all).toEqual([1, 2, 3, 1]);
  });

  test('with no inputs allOf is done and anyOf never is', () => {
    expect(outcome(CompletableFuture.allOf([]))).toEqual(['fulfilled', []]);
    expect(CompletableFuture.anyOf([]).state).toBe('pending');
  });

  test('anyOf takes the leftmost of those settled already, and otherwise the first to settle', () => {
    const done = CompletableFuture.completedFuture;
    expect(CompletableFuture.anyOf([pending(), done('b'), done('c')]).resultNow()).toBe('b');
    const source = pending();
    const race = CompletableFuture.anyOf([source.thenApply(() => 'derived').thenApply(String), source]);
    source.complete('source');
    expect(race.resultNow()).toBe('source');
  });

  test('an async either-stage runs once when both inputs settle in one tick', async () => {
    const [a, b] = [pending(), deferred<string>()];
    const seen: unknown[] = [];
    const stage = a.acceptEitherAsync(b.promise, (value) => seen.push(value));
    b.resolve('b');
    a.complete('a');
    await stage;
    expect(seen).toEqual(['a']);
  });

  test('a bad or throwing iterable has no effect', () => {
    const source = pending();
    function* broken() {
      yield source;
      throw ownError;
    }
    expect(() => CompletableFuture.allOf(broken())).toThrow(ownError);
    expect(() => CompletableFuture.anyOf(source as any)).toThrow('futures must be an iterable');
    expect(() => CompletableFuture.allOf(undefined as any)).toThrow(
      'futures must be an iterable, got undefined',
    );
    expect(source.numberOfDependents).toBe(0);
  });
});
