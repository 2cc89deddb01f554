import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { type ReentrantGuard, ReentrantLock } from '../../lib/index.js';
import { deferred, flush, track, type Tracked } from '../support/async.js';
import { described, failureOf, outcomeOf, thrownBy, valueOf } from '../support/outcome.js';

let lock: ReentrantLock;
let log: unknown[];

beforeEach(() => {
  jest.useFakeTimers();
  lock = new ReentrantLock();
  log = [];
});
afterEach(() => void jest.useRealTimers());

/** A callback that logs its start and its end, with `until` between them. */
const logged =
  (name: string, until: unknown = undefined) =>
  async () => {
    log.push(`${name} in`);
    await (until ?? flush(3));
    log.push(`${name} out`);
  };

/** Holds the lock until the result is called. */
async function holdFromOutside(fn = () => {}) {
  const { promise, resolve } = deferred();
  void lock.withLock(() => (fn(), promise));
  await flush();
  return () => (resolve(), flush(200));
}

describe('re-entry', () => {
  test('holdCount is the depth of the calling code, and 0 for everybody else', async () => {
    const inner = deferred();
    const state = () => log.push([lock.holdCount, lock.isHeldByCurrentTask, lock.isLocked]);
    const done = lock.withLock(async () => {
      state();
      await lock.withLock(() => (state(), inner.promise));
      state();
    });
    await flush();
    state();
    inner.resolve();
    await valueOf(done);
    state();
    expect(log).toEqual([
      [1, true, true],
      [2, true, true],
      [0, false, true],
      [1, true, true],
      [0, false, false],
    ]);
  });

  test('nested sections started in parallel run one at a time, ahead of outsiders', async () => {
    void lock.withLock(() => Promise.all([lock.withLock(logged('a')), lock.withLock(logged('b'))]));
    await valueOf(lock.withLock(logged('outsider')));
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'outsider in', 'outsider out']);
  });

  test.each(['fulfilled', 'rejected'])('a %s hold ends only after its un-awaited sections', async (state) => {
    const child = deferred();
    const parent = track(
      lock.withLock(async () => {
        void lock.withLock(logged('a', child.promise));
        void lock.withLock(() => lock.withLock(logged('b')));
        await flush(10);
        log.push('parent beside');
        if (state === 'rejected') throw new Error();
      }),
    );
    void lock.withLock(logged('outsider'));
    await flush();
    expect([parent.state, log]).toEqual(['pending', ['a in', 'parent beside']]);
    child.resolve();
    await flush(200);
    expect(parent.state).toBe(state);
    expect(log.slice(2)).toEqual(['a out', 'b in', 'b out', 'outsider in', 'outsider out']);
  });

  test('work that outlives its hold queues like anyone else', async () => {
    const later = deferred();
    await lock.withLock((guard) => {
      void later.promise.then(() => {
        log.push(lock.holdCount);
        void lock.withLock(() => log.push(lock.holdCount));
        void guard.withLock(() => log.push(lock.holdCount));
      });
    });
    const free = await holdFromOutside();
    later.resolve();
    await flush();
    expect([log, lock.queueLength]).toEqual([[0], 2]);
    await free();
    expect(log).toEqual([0, 1, 1]);
  });

  test('a request made after the callback ended does not prolong the hold', async () => {
    const child = deferred();
    void lock.withLock(() => {
      void lock.withLock(() => child.promise);
      void flush(20).then(() => lock.withLock(() => log.push('late')));
    });
    void lock.withLock(() => log.push('outsider'));
    await flush();
    child.resolve();
    await flush();
    expect(log).toEqual(['outsider', 'late']);
  });

  test('work that outlives an inner level re-enters the outer one, and excludes its sections', async () => {
    const done = lock.withLock(async () => {
      const [stray] = await lock.withLock(() => [
        flush(10).then(() => lock.withLock(() => log.push(lock.holdCount))),
      ]);
      await lock.withLock(logged('sibling', flush(30)));
      await stray;
    });
    await valueOf(done);
    expect(log).toEqual(['sibling in', 'sibling out', 2]);
  });

  test('an early release waits for nested sections, and later requests come from outside', async () => {
    const child = deferred();
    void lock.withLock(async (guard) => {
      void lock.withLock(logged('child', child.promise));
      guard.release();
      log.push(guard.released, lock.holdCount);
      await lock.withLock(() => log.push('again'));
    });
    void lock.withLock(() => log.push('outsider'));
    await flush();
    child.resolve();
    await flush();
    expect(log).toEqual([true, 0, 'child in', 'child out', 'outsider', 'again']);
  });

  test('releasing an inner guard keeps the outer level', async () => {
    expect(
      await valueOf(lock.withLock(() => lock.withLock((guard) => (guard.release(), lock.holdCount)))),
    ).toBe(1);
  });

  test('a guard reads as released by the time the next holder runs', async () => {
    let first!: ReentrantGuard;
    void lock.withLock((guard) => void (first = guard));
    expect(await valueOf(lock.withLock(() => first.released))).toBe(true);
  });

  test('holdTimeout covers the nested sections that keep the hold alive', async () => {
    const child = deferred();
    const parent = track(lock.withLock(() => void lock.withLock(() => child.promise), { holdTimeout: 10 }));
    await jest.advanceTimersByTimeAsync(10);
    expect([parent.error.phase, lock.isLocked]).toEqual(['hold', true]);
    child.resolve();
    await flush();
    expect(lock.isLocked).toBe(false);
  });

  test('a nested section that times out behind its sibling never runs, and holds nothing up', async () => {
    const sibling = deferred();
    let waits!: Tracked<unknown>[];
    const parent = lock.withLock(() => {
      void lock.withLock(() => sibling.promise);
      waits = [0, 10].map((timeout) => track(lock.withLock(logged('late'), { timeout })));
    });
    await jest.advanceTimersByTimeAsync(9);
    expect(described(waits[0]!.error)).toBe('TimeoutError: Timed out after 0 ms waiting for ReentrantLock');
    expect(waits[1]!.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    sibling.resolve();
    await valueOf(parent);
    expect([waits[1]!.error.name, log]).toEqual(['TimeoutError', []]);
  });

  test('maxWaiters, queueLength and cancelWaiters concern outsiders only', async () => {
    lock = new ReentrantLock({ maxWaiters: 0 });
    const done = lock.withLock(() => {
      const sections = [1, 2, 3].map((id) => lock.withLock(() => id));
      lock.cancelWaiters();
      return Promise.all([lock.queueLength, ...sections]);
    });
    expect(await valueOf(done)).toEqual([0, 1, 2, 3]);
  });

  test('several locks, interleaved, each keep their own count and exclusion', async () => {
    const [a, b, c] = [lock, new ReentrantLock(), new ReentrantLock()];
    const counts = () => [a.holdCount, b.holdCount, c.holdCount];
    const nested = a.withLock(() => b.withLock(() => a.withLock(() => c.withLock(() => b.withLock(counts)))));
    expect(await valueOf(nested)).toEqual([2, 2, 1]);
    await holdFromOutside();
    expect((await outcomeOf(b.withLock(() => a.withLock(counts)))).state).toBe('pending');
  });

  test("another lock's section keeps a hold whose inner level has ended", async () => {
    const other = new ReentrantLock();
    const count = lock.withLock(async () => {
      const [stray] = await lock.withLock(() => [flush(10).then(() => other.withLock(() => lock.holdCount))]);
      return stray;
    });
    expect(await valueOf(count)).toBe(1);
  });
});

describe('guard.withLock', () => {
  test('re-enters from a foreign context, and gives the section a context', async () => {
    let guard!: ReentrantGuard;
    void lock.withLock((given) => ((guard = given), deferred().promise));
    await flush();
    expect(await valueOf(guard.withLock(() => lock.withLock(() => lock.holdCount)))).toBe(3);
  });

  test('on an outer guard, from a nested section, does not wait for itself', async () => {
    const count = lock.withLock((guard) => guard.withLock(() => guard.withLock(() => lock.holdCount)));
    expect(await valueOf(count)).toBe(3);
  });

  test("on an inner guard, from its parent's code, nests in the inner section", async () => {
    const count = lock.withLock(async () => {
      const inner = deferred<ReentrantGuard>();
      const end = deferred();
      void lock.withLock((guard) => (inner.resolve(guard), end.promise));
      return (await inner.promise).withLock(() => lock.holdCount).finally(end.resolve);
    });
    expect(await valueOf(count)).toBe(3);
  });

  test('on an ended guard, inside a later hold, re-enters that hold', async () => {
    const ended = await lock.withLock((guard) => guard);
    expect(await valueOf(lock.withLock(() => ended.withLock(() => lock.holdCount)))).toBe(2);
  });

  test('is the only way in when explicit', async () => {
    lock = new ReentrantLock({ explicit: true });
    const done = lock.withLock(async (guard) => {
      await Promise.all([
        guard.withLock((inner) => inner.withLock(logged('a'))),
        guard.withLock(logged('b')),
      ]);
      log.push(lock.holdCount);
      await lock.withLock(() => {}, { timeout: 0 });
    });
    expect(await failureOf(done)).toMatch(/^TimeoutError/);
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 0]);
  });

  test('explicit must be a boolean', () => {
    expect(thrownBy(() => new ReentrantLock({ explicit: 'yes' as any }))).toBe(
      'TypeError: explicit must be a boolean, got "yes"',
    );
  });

  test('without async context the constructor says what to do', async () => {
    const getBuiltinModule = jest.spyOn(process, 'getBuiltinModule').mockReturnValue(undefined);
    await jest
      .isolateModulesAsync(async () => {
        const fresh = await import('../../lib/locks/reentrant-lock.js');
        expect(thrownBy(() => new fresh.ReentrantLock())).toBe(
          'IllegalStateError: This runtime has no async context (AsyncLocalStorage): pass { explicit: true } and re-enter with guard.withLock',
        );
        const explicit = new fresh.ReentrantLock({ explicit: true });
        expect(await explicit.withLock((guard) => guard.withLock(() => 'in'))).toBe('in');
      })
      .finally(() => getBuiltinModule.mockRestore());
  });
});
