import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { type ReentrantGuard, ReentrantLock } from '../../lib/index.js';
import { deferred, flush, track, type Tracked } from '../support/async.js';
import { runScript } from '../support/child.js';
import { described, failureOf, outcomeOf, thrownBy, valueOf } from '../support/outcome.js';

const misuse =
  'IllegalStateError: Hold the lock, and pass its live guard to wait, to use a Condition of ReentrantLock';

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

describe('with a Condition', () => {
  let condition: ReturnType<ReentrantLock['newCondition']>;
  beforeEach(() => void (condition = lock.newCondition()));
  const signal = () => valueOf(lock.withLock(() => condition.signal()));
  const nestedWait = () => lock.withLock((guard) => condition.wait(guard));

  test.each(['inner', 'outer'])(
    'wait with the %s guard gives up every level and restores them',
    async (which) => {
      const done = lock.withLock(async (outer) => {
        await lock.withLock(() =>
          lock.withLock(async (inner) => {
            await condition.wait(which === 'inner' ? inner : outer);
            log.push(lock.holdCount);
          }),
        );
        log.push(lock.holdCount);
      });
      await flush();
      expect(lock.isLocked).toBe(false);
      await signal();
      await valueOf(done);
      expect([log, lock.isLocked]).toEqual([[3, 1], false]);
    },
  );

  test('a sibling can run, and signal, while a section waits', async () => {
    await valueOf(lock.withLock(() => Promise.all([nestedWait(), lock.withLock(() => condition.signal())])));
    expect(lock.isLocked).toBe(false);
  });

  test('two siblings can wait, and the lock is lent again when the first is done', async () => {
    const done = track(lock.withLock(() => Promise.all([nestedWait(), nestedWait()])));
    await signal();
    expect([done.state, lock.isLocked, condition.queueLength]).toEqual(['pending', false, 1]);
    await signal();
    expect(done.state).toBe('fulfilled');
  });

  test('a section asked for while the lock is lent waits for the outsider, or withdraws without trace', async () => {
    let guard!: ReentrantGuard;
    void lock.withLock((given) => ((guard = given), nestedWait()));
    await flush();
    expect(await valueOf(guard.withLock(() => lock.holdCount, { timeout: 0 }))).toBe(2);
    const free = await holdFromOutside();
    expect(await failureOf(guard.withLock(logged('never'), { timeout: 0 }))).toMatch(/^TimeoutError/);
    expect(lock.queueLength).toBe(0);
    void guard.withLock(logged('a'));
    void lock.withLock(logged('outsider'));
    void guard.withLock(logged('b'));
    await flush();
    expect([log, lock.queueLength]).toEqual([[], 2]);
    await free();
    expect(log).toEqual(['a in', 'a out', 'b in', 'b out', 'outsider in', 'outsider out']);
  });

  test("a parent's wait keeps outsiders from the section that runs beside it", async () => {
    const child = deferred();
    const parent = lock.withLock(async (guard) => {
      void lock.withLock(logged('child', child.promise));
      const waiting = condition.wait(guard);
      log.push(await condition.wait(guard).catch(described));
      await waiting;
    });
    void lock.withLock(() => (log.push('outsider'), condition.signal()));
    await flush();
    expect(log).toEqual(['child in', misuse]);
    child.resolve();
    await valueOf(parent);
    expect(log.slice(2)).toEqual(['child out', 'outsider']);
  });

  test('a parent signalled by the section beside it goes on after that section', async () => {
    const parent = lock.withLock(async (guard) => {
      void lock.withLock(() => (condition.signal(), logged('child', flush(30))()));
      await condition.wait(guard);
      log.push('parent');
    });
    await valueOf(parent);
    expect(log).toEqual(['child in', 'child out', 'parent']);
  });

  test('a woken parent keeps the lock until its callback ends, though its child still waits', async () => {
    const rest = deferred();
    const parent = track(
      lock.withLock(async (guard) => {
        void nestedWait();
        await condition.wait(guard);
        await rest.promise;
      }),
    );
    await signal();
    expect(lock.isLocked).toBe(true);
    rest.resolve();
    await flush();
    expect([lock.isLocked, parent.state]).toEqual([false, 'pending']);
    await signal();
    expect(parent.state).toBe('fulfilled');
  });

  test("a woken parent keeps the lock when one child's wait ends and another's goes on", async () => {
    void lock.withLock(async (guard) => {
      void nestedWait();
      void nestedWait();
      await condition.wait(guard);
      condition.signal();
      await deferred().promise;
    });
    await signal();
    expect([lock.isLocked, condition.queueLength]).toEqual([true, 1]);
  });

  test('a level that was woken lends the lock again for a nested wait', async () => {
    const done = lock.withLock((guard) => condition.wait(guard).then(nestedWait));
    await signal();
    await signal();
    await valueOf(done);
    expect(lock.isLocked).toBe(false);
  });

  test('a parent beside a waiting section does not hold the lock, and is told so', async () => {
    void lock.withLock(async (guard) => {
      void nestedWait();
      await flush(10);
      log.push(
        lock.holdCount,
        thrownBy(() => condition.signal()),
        await condition.wait(guard).catch(described),
      );
    });
    await flush();
    expect(log).toEqual([0, misuse, misuse]);
  });

  test("an outsider cannot signal on the strength of somebody else's hold", async () => {
    await holdFromOutside();
    expect(thrownBy(() => condition.signal())).toBe(misuse);
  });

  test('a section that ends with its wait pending takes the lock back for its parent', async () => {
    const end = deferred();
    const parent = lock.withLock(async () => {
      await lock.withLock((guard) => (track(condition.wait(guard)), end.promise));
      log.push(lock.holdCount);
    });
    const free = await holdFromOutside();
    end.resolve();
    await flush();
    expect([log, condition.queueLength]).toEqual([[], 0]);
    await free();
    await valueOf(parent);
    expect(log).toEqual([1]);
  });

  test("an ended section's guard is refused though its parent holds the lock", async () => {
    const stale = lock.withLock(async () => condition.wait(await lock.withLock((guard) => guard)));
    expect(await failureOf(stale)).toBe(misuse);
  });

  test('when explicit, the inner guard waits, and the outer is refused where it would hang', async () => {
    lock = new ReentrantLock({ explicit: true });
    condition = lock.newCondition();
    expect(await failureOf(lock.withLock((outer) => outer.withLock(() => condition.wait(outer))))).toBe(
      misuse,
    );
    const done = lock.withLock((outer) => outer.withLock((inner) => condition.wait(inner)));
    await signal();
    await valueOf(done);
  });

  test('a wait 20,000 levels deep does not overflow the stack', async () => {
    const descend = (depth: number): Promise<number> =>
      lock.withLock((guard) =>
        depth > 1 ? descend(depth - 1) : condition.wait(guard).then(() => lock.holdCount),
      );
    const count = descend(20_000);
    await lock.withLock(() => condition.signal());
    expect(await count).toBe(20_000);
  });
});

describe('in a real process', () => {
  test('async context stays off until a ReentrantLock that needs it is used', async () => {
    const { stdout } = await runScript(`
      import { AsyncLocalStorage } from 'node:async_hooks';
      let runs = 0;
      const { run } = AsyncLocalStorage.prototype;
      AsyncLocalStorage.prototype.run = function (...args) {
        runs++;
        return run.apply(this, args);
      };
      const { Mutex, ReentrantLock } = await import('unpark');
      for (const lock of [new Mutex(), new ReentrantLock({ explicit: true }), new ReentrantLock()]) {
        console.log(await lock.withLock(() => runs));
      }`);
    expect(stdout).toBe('0\n0\n1\n');
  });

  test('holds that each start the next, under contention and on fresh locks, do not chain up', async () => {
    const { stdout } = await runScript(
      `
      import { ReentrantLock } from 'unpark';
      const shared = new ReentrantLock();
      const heap = () => (gc(), process.memoryUsage().heapUsed);
      let before;
      function turn(count) {
        if (count === 2_000) before = heap();
        if (count === 22_000) return console.log(heap() - before);
        shared.withLock(() => {});
        shared.withLock(() => {
          shared.withLock(() => {});
          shared.withLock(() => new ReentrantLock().withLock(() => void setImmediate(turn, count + 1)));
        });
      }
      turn(0);`,
      ['--expose-gc'],
    );
    expect(parseInt(stdout)).toBeLessThan(500_000);
  });
});
