import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import {
  type Guard,
  type Lock,
  type LockOptions,
  Mutex,
  ReadWriteLock,
  ReentrantLock,
  StampedLock,
} from '../../lib/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';
import { described, failureOf, outcomeOf, thrownBy, valueOf } from '../support/outcome.js';

interface Subject<L> {
  owner: { queueLength: number; cancelWaiters(reason?: unknown): void };
  lock: L;
  /** The lock that `lock` excludes: itself, or the writer for a reader. */
  rival: L;
}

interface Case<L> {
  title: string;
  kind: string;
  make(options?: LockOptions): Subject<L>;
}

const alone = <L>(owner: L) => ({ owner, lock: owner, rival: owner });

const sides = (kind: string, make: (options?: LockOptions) => [Subject<Lock>['owner'], Lock, Lock]) =>
  (['read', 'write'] as const).map((side): Case<Lock> => ({
    title: `${kind}'s ${side} side`,
    kind,
    make(options) {
      const [owner, read, write] = make(options);
      return { owner, lock: side === 'read' ? read : write, rival: write };
    },
  }));

const guardLocks: Case<Lock>[] = [
  { title: 'Mutex', kind: 'Mutex', make: (options) => alone(new Mutex(options)) },
  ...sides('ReadWriteLock', (options) => {
    const owner = new ReadWriteLock(options);
    return [owner, owner.readLock, owner.writeLock];
  }),
  ...sides('StampedLock', (options) => {
    const owner = new StampedLock(options);
    return [owner, owner.asReadLock(), owner.asWriteLock()];
  }),
];

const callbackLocks: Case<Pick<Lock, 'withLock'>>[] = [
  ...guardLocks,
  ...[false, true].map((explicit) => ({
    title: `ReentrantLock, explicit ${explicit}`,
    kind: 'ReentrantLock',
    make: (options?: LockOptions) => alone(new ReentrantLock({ ...options, explicit })),
  })),
];

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  const timers = jest.getTimerCount();
  jest.useRealTimers();
  expect(timers).toBe(0);
});

describe.each(callbackLocks)('withLock of $title', ({ kind, make }) => {
  /** A lock that its rival holds until `free` is called. */
  function blocked(options?: LockOptions) {
    const subject = make(options);
    const { promise, resolve } = deferred();
    void subject.rival.withLock(() => promise);
    return { ...subject, free: () => (resolve(), flush(200)) };
  }
  const isFree = async (lock: Pick<Lock, 'withLock'>) =>
    (await outcomeOf(lock.withLock(() => {}, { timeout: 0 }))).state === 'fulfilled';

  test('sections never overlap a rival, and run in order of arrival', async () => {
    const { lock, rival } = make();
    const log: number[] = [];
    const section = async (id: number) => {
      log.push(id);
      await flush(3);
      log.push(id);
    };
    await valueOf(Promise.all([0, 1, 2, 3].map((id) => (id % 2 ? rival : lock).withLock(() => section(id)))));
    expect(log).toEqual([0, 0, 1, 1, 2, 2, 3, 3]);
  });

  test('the callback starts in a later microtask, and its value is passed on', async () => {
    const fn = jest.fn(() => 7);
    const result = make().lock.withLock(fn);
    expect(fn).not.toHaveBeenCalled();
    expect(await valueOf(result)).toBe(7);
  });

  test.each([
    () => Promise.reject(new Error('no')),
    () => {
      throw new Error('no');
    },
  ])('a failing callback releases (%#)', async (fn) => {
    const { lock, rival } = make();
    expect(await failureOf(lock.withLock(fn))).toBe('Error: no');
    expect(await isFree(rival)).toBe(true);
  });

  test.each([undefined, {}])('release, called on %p in place of its guard, says so', async (receiver) => {
    const section = make().lock.withLock((guard) => [
      thrownBy(() => guard.release.call(receiver)),
      guard.released,
    ]);
    expect(await valueOf(section)).toEqual([
      'TypeError: release needs its guard: pass () => guard.release()',
      false,
    ]);
  });

  test('the guard is live in the callback, and released when the caller resumes', async () => {
    const [guard, releasedInside] = await make().lock.withLock((guard) => [guard, guard.released] as const);
    expect([releasedInside, guard.released]).toEqual([false, true]);
  });

  test('an abort gives up the place in line, and leaves no listener or timer', async () => {
    const { owner, lock, rival, free } = blocked();
    const controller = new AbortController();
    const fn = jest.fn();
    const aborted = lock.withLock(fn, { signal: controller.signal, timeout: 1000 });
    expect(owner.queueLength).toBe(1);
    controller.abort('why');
    expect([owner.queueLength, listenerCount(controller.signal)]).toEqual([0, 0]);
    expect((await outcomeOf(aborted)).error).toBe('why');
    await free();
    expect(fn).not.toHaveBeenCalled();
    expect(await isFree(rival)).toBe(true);
  });

  test('a signal aborted beforehand rejects though the lock is free', async () => {
    const { lock, rival } = make();
    expect((await outcomeOf(lock.withLock(() => {}, { signal: AbortSignal.abort('why') }))).error).toBe(
      'why',
    );
    expect(await isFree(rival)).toBe(true);
  });

  test('an abort after the grant reaches guard.signal, and releases nothing', async () => {
    const { lock, rival } = make();
    const controller = new AbortController();
    let seen!: AbortSignal;
    void lock.withLock(({ signal }) => ((seen = signal), deferred().promise), { signal: controller.signal });
    await flush();
    controller.abort('why');
    expect(seen.reason).toBe('why');
    expect(await isFree(rival)).toBe(false);
  });

  test("an ended section stops following the caller's signal", async () => {
    const { signal } = new AbortController();
    await valueOf(make().lock.withLock((guard) => guard.signal, { signal }));
    expect(listenerCount(signal)).toBe(0);
  });

  test('a timeout is never early, and names the lock', async () => {
    const { owner, lock } = blocked({ name: 'x' });
    const waiting = track(lock.withLock(() => {}, { timeout: 100 }));
    await jest.advanceTimersByTimeAsync(99);
    expect(waiting.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(described(waiting.error)).toBe(`TimeoutError: Timed out after 100 ms waiting for ${kind} "x"`);
    expect(owner.queueLength).toBe(0);
  });

  test('holdTimeout fails the caller, but nobody enters until the callback has settled', async () => {
    const { lock, rival } = make();
    const work = deferred();
    let guard!: Guard;
    const slow = track(lock.withLock((given) => ((guard = given), work.promise), { holdTimeout: 50 }));
    const next = track(rival.withLock(() => {}));
    await jest.advanceTimersByTimeAsync(50);
    expect(slow.error).toMatchObject({ name: 'TimeoutError', phase: 'hold' });
    expect(guard.signal.reason).toBe(slow.error);
    expect(next.state).toBe('pending');
    work.resolve();
    await flush();
    expect(next.state).toBe('fulfilled');
  });

  test('a release inside the callback lets the next in, and its end releases nothing more', async () => {
    const { lock, rival } = make();
    const rest = deferred();
    const early = lock.withLock((guard) => (guard.release(), guard.release(), rest.promise));
    const entered = jest.fn(() => deferred().promise);
    void rival.withLock(entered);
    await flush();
    expect(entered).toHaveBeenCalled();
    rest.resolve();
    await valueOf(early);
    expect(await isFree(lock)).toBe(false);
  });

  test("each callback runs in its own caller's async context", async () => {
    const { lock, free } = blocked();
    const storage = new AsyncLocalStorage<number>();
    const seen = [1, 2, 3].map((id) => storage.run(id, () => lock.withLock(() => storage.getStore())));
    await free();
    expect(await valueOf(Promise.all(seen))).toEqual([1, 2, 3]);
  });

  test('past maxWaiters a wait is refused at once', async () => {
    const { owner, lock, free } = blocked({ maxWaiters: 1 });
    const queued = lock.withLock(() => 'in');
    expect(await failureOf(lock.withLock(() => {}))).toBe(
      `OverloadError: Too many waiting for ${kind} (maxWaiters 1)`,
    );
    expect(owner.queueLength).toBe(1);
    await free();
    expect(await valueOf(queued)).toBe('in');
  });

  test('cancelWaiters fails the waiters, and leaves the holder', async () => {
    const { owner, lock } = blocked();
    const first = lock.withLock(() => {});
    owner.cancelWaiters();
    const second = track(lock.withLock(() => {}));
    owner.cancelWaiters('why');
    expect(await failureOf(first)).toBe(`CancellationError: Cancelled while waiting for ${kind}`);
    expect(second.error).toBe('why');
    expect(await isFree(lock)).toBe(false);
  });

  test('only a Mutex heeds priority', async () => {
    const { lock, free } = blocked();
    const order: number[] = [];
    for (const priority of [0, 1]) void lock.withLock(() => order.push(priority), { priority } as object);
    await free();
    expect(order).toEqual(kind === 'Mutex' ? [1, 0] : [0, 1]);
  });

  test('a bad argument is named, and takes nothing', async () => {
    const { lock, rival } = make();
    expect(await failureOf(lock.withLock(5 as any))).toBe('TypeError: fn must be a function, got 5');
    expect(await failureOf(lock.withLock(() => {}, 5 as any))).toMatch(/^TypeError: options .* 5$/);
    expect(await failureOf(lock.withLock(() => {}, { timeout: NaN }))).toMatch(
      /^RangeError: timeout .* NaN$/,
    );
    expect(thrownBy(() => make({ maxWaiters: -1 }))).toMatch(/^RangeError: maxWaiters .* -1$/);
    expect(await isFree(rival)).toBe(true);
  });
});

describe.each(guardLocks)('guards of $title', ({ make }) => {
  test('a second release does not let a second holder in', async () => {
    const { lock, rival } = make();
    const guard = await lock.lock();
    const [second, third] = [track(rival.lock()), track(lock.lock())];
    guard.release();
    guard.release();
    await flush();
    expect([guard.released, second.state, third.state]).toEqual([true, 'fulfilled', 'pending']);
  });

  test('using releases at the end of the block', async () => {
    const { lock, rival } = make();
    {
      using _guard = await lock.lock();
      expect(rival.tryLock()).toBeUndefined();
    }
    expect(rival.tryLock()).toBeDefined();
  });

  test('tryLock passes no waiter, before or after the hand-off', () => {
    const { lock, rival } = make();
    const guard = lock.tryLock()!;
    void rival.lock();
    expect(lock.tryLock()).toBeUndefined();
    guard.release();
    expect(lock.tryLock()).toBeUndefined();
  });

  test('waiters that timed out leave the lock free in the tick of the release', async () => {
    const { lock, rival } = make();
    const guard = rival.tryLock()!;
    const waits = [track(lock.lock({ timeout: 10 })), track(lock.lock({ timeout: 10 }))];
    await jest.advanceTimersByTimeAsync(10);
    expect(waits.map(({ state }) => state)).toEqual(['rejected', 'rejected']);
    guard.release();
    expect(rival.tryLock()).toBeDefined();
  });

  test('an abort in the tick of the grant does not undo it', async () => {
    const { lock, rival } = make();
    const guard = rival.tryLock()!;
    const controller = new AbortController();
    const granted = lock.lock({ signal: controller.signal });
    guard.release();
    controller.abort();
    expect((await valueOf(granted)).signal.aborted).toBe(true);
    expect(rival.tryLock()).toBeUndefined();
  });
});
