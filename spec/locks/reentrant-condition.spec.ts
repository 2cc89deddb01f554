import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { type ReentrantGuard, ReentrantLock } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { described, failureOf, thrownBy, valueOf } from '../support/outcome.js';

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

describe('a Condition among nested sections', () => {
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

  test('the guard of a hold that is lent out is refused, though its user has the lock', async () => {
    let lent!: ReentrantGuard;
    void lock.withLock((guard) => condition.wait((lent = guard)));
    expect(await failureOf(lock.withLock(() => condition.wait(lent)))).toBe(misuse);
  });

  test('the guard of a hold that is lent out re-enters the present hold, and does not wait for it', async () => {
    let lent!: ReentrantGuard;
    void lock.withLock(() => lock.withLock((guard) => condition.wait((lent = guard))));
    expect(await valueOf(lock.withLock(() => lent.withLock(() => lock.holdCount)))).toBe(2);
  });
});

test("a live guard of another ReentrantLock is refused, even under the condition's own lock", async () => {
  const [lock, other] = [new ReentrantLock(), new ReentrantLock()];
  const changed = lock.newCondition();
  const waited = lock.withLock(() => other.withLock((foreign) => changed.wait(foreign)));
  await expect(waited).rejects.toMatchObject({ name: 'IllegalStateError' });
  expect([lock.isLocked, other.isLocked]).toEqual([false, false]);
});

test('a nested section with a negative timeout does not wait behind its sibling', async () => {
  const lock = new ReentrantLock();
  const outcomes = await lock.withLock(() =>
    Promise.allSettled([lock.withLock(() => {}), lock.withLock(() => {}, { timeout: -1 })]),
  );
  expect(outcomes.map(({ status }) => status)).toEqual(['fulfilled', 'rejected']);
});
