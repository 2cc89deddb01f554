import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import fc from 'fast-check';
import {
  type Guard,
  type LockOptions,
  Mutex,
  ReentrantLock,
  TimeoutError,
  type WaitOptions,
} from '../../lib/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';
import { described, failureOf, outcomeOf, thrownBy, valueOf } from '../support/outcome.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

describe.each([
  { title: 'Mutex', Lock: Mutex, extra: {} },
  { title: 'ReentrantLock', Lock: ReentrantLock, extra: {} },
  { title: 'explicit ReentrantLock', Lock: ReentrantLock, extra: { explicit: true } },
])('a Condition of a $title', ({ Lock, extra }) => {
  const label = `a Condition of ${Lock.name}`;
  const misuse = `IllegalStateError: Hold the lock, and pass its live guard to wait, to use ${label}`;

  function setUp(options?: LockOptions) {
    const lock = new Lock({ ...options, ...extra }) as Mutex;
    const condition = lock.newCondition();
    return {
      lock,
      condition,
      waiter: (options?: WaitOptions) => track(lock.withLock((guard) => condition.wait(guard, options))),
      /** Runs `fn` under the lock, and keeps the lock until the result is called. */
      async hold(fn = () => {}) {
        const { promise, resolve } = deferred();
        void lock.withLock(() => (fn(), promise));
        await flush();
        return () => (resolve(), flush(200));
      },
    };
  }

  test('wait frees the lock, and has it back through the same guard', async () => {
    const { lock, condition, hold } = setUp();
    const afterwards = deferred();
    let guard!: Guard;
    let woken = false;
    void lock.withLock(async (given) => {
      await condition.wait((guard = given));
      woken = true;
      await afterwards.promise;
    });
    await flush();
    expect([lock.isLocked, condition.queueLength]).toEqual([false, 1]);
    const free = await hold(() => condition.signal());
    expect([woken, condition.queueLength, lock.queueLength]).toEqual([false, 0, 1]);
    await free();
    expect([woken, lock.isLocked, lock.queueLength, guard.released]).toEqual([true, true, 0, false]);
    guard.release();
    expect(lock.isLocked).toBe(false);
  });

  test('signal wakes the longest waiter, signalAll the rest, and neither is remembered', async () => {
    const { lock, condition, waiter } = setUp();
    await valueOf(lock.withLock(() => (condition.signal(), condition.signalAll())));
    const waiters = [waiter(), waiter(), waiter()];
    await valueOf(lock.withLock(() => condition.signal()));
    expect(waiters.map(({ state }) => state)).toEqual(['fulfilled', 'pending', 'pending']);
    await valueOf(lock.withLock(() => condition.signalAll()));
    expect(waiters.map(({ state }) => state)).toEqual(['fulfilled', 'fulfilled', 'fulfilled']);
  });

  test('an abort or timeout rejects only once the lock is back', async () => {
    const { lock, waiter, hold } = setUp();
    const controller = new AbortController();
    const [aborted, late] = [waiter({ signal: controller.signal }), waiter({ timeout: 10 })];
    const free = await hold();
    controller.abort(null);
    await jest.advanceTimersByTimeAsync(10);
    expect([aborted.state, late.state]).toEqual(['pending', 'pending']);
    await free();
    expect(aborted).toEqual({ state: 'rejected', error: null });
    expect(described(late.error)).toBe(`TimeoutError: Timed out after 10 ms waiting for ${label}`);
    expect([lock.isLocked, lock.queueLength]).toEqual([false, 0]);
  });

  test('a waiter that is signalled and then aborted returns normally', async () => {
    const { condition, waiter, hold } = setUp();
    const controller = new AbortController();
    const [first, second] = [waiter({ signal: controller.signal, timeout: 10 }), waiter()];
    const free = await hold(() => condition.signal());
    expect([listenerCount(controller.signal), jest.getTimerCount()]).toEqual([0, 0]);
    controller.abort();
    await free();
    expect([first.state, second.state]).toEqual(['fulfilled', 'pending']);
  });

  test('a signal sent from an abort listener passes over the waiter being aborted', async () => {
    const { lock, condition, waiter } = setUp();
    const controller = new AbortController();
    controller.signal.addEventListener('abort', () => condition.signal());
    const [first, second] = [waiter({ signal: controller.signal }), waiter()];
    await valueOf(lock.withLock(() => controller.abort()));
    expect([first.state, second.state]).toEqual(['rejected', 'fulfilled']);
  });

  test('taking the lock back ignores maxWaiters and cancelWaiters', async () => {
    const { lock, condition, waiter, hold } = setUp({ maxWaiters: 0 });
    const first = waiter();
    await flush();
    const free = await hold(() => condition.signal());
    lock.cancelWaiters();
    await free();
    expect(first.state).toBe('fulfilled');
  });

  test.each([{ timeout: 0 }, { signal: AbortSignal.abort() }, { timeout: 'soon' as any }])(
    'a wait that fails at once leaves the lock held (%#)',
    async (options) => {
      const { lock, condition } = setUp();
      const locked = lock.withLock((guard) => condition.wait(guard, options).catch(() => lock.isLocked));
      expect(await valueOf(locked)).toBe(true);
      expect([lock.isLocked, condition.queueLength]).toEqual([false, 0]);
    },
  );

  test('a foreign, released or missing guard is refused, and the lock stays held', async () => {
    const { lock, condition } = setUp();
    const released = await lock.withLock((guard) => guard);
    const refusals = await setUp().lock.withLock((foreign) =>
      lock.withLock(async () => {
        const guards = [foreign, released, new Mutex().tryLock(), undefined, {}] as Guard[];
        const waits = guards.flatMap((guard) => [
          condition.wait(guard),
          condition.waitFor(guard, () => true),
        ]);
        return [new Set(await Promise.all(waits.map(failureOf))), lock.isLocked];
      }),
    );
    expect(refusals).toEqual([new Set([misuse]), true]);
  });

  test('a guard cannot wait twice at once', async () => {
    const { lock, condition } = setUp();
    const twice = lock.withLock((guard) => (track(condition.wait(guard)), condition.wait(guard)));
    expect(await failureOf(twice)).toBe(misuse);
  });

  test('signalling without the lock throws', () => {
    const { condition } = setUp();
    expect(thrownBy(() => condition.signal())).toBe(misuse);
    expect(thrownBy(() => condition.signalAll())).toBe(misuse);
  });

  test.each([false, true])(
    'a release during a wait frees no other holder (signalled: %s)',
    async (signalled) => {
      const { lock, condition, hold } = setUp();
      let guard!: Guard;
      const abandoned = track(lock.withLock((given) => condition.wait((guard = given))));
      const free = await hold(() => signalled && condition.signal());
      guard.release();
      expect([lock.isLocked, condition.queueLength]).toEqual([true, 0]);
      await free();
      expect(described(abandoned.error)).toBe(
        'IllegalStateError: The guard was released during Condition.wait: await the wait first',
      );
      expect([lock.isLocked, lock.queueLength]).toEqual([false, 0]);
    },
  );

  test.each([false, true])(
    'waitFor tests at the start and after each signal (async: %s)',
    async (isAsync) => {
      const { lock, condition } = setUp();
      let tests = 0;
      const predicate = () => (isAsync ? Promise.resolve(++tests === 3) : ++tests === 3);
      const waiting = track(lock.withLock((guard) => condition.waitFor(guard, predicate)));
      await valueOf(lock.withLock(() => condition.signal()));
      expect([tests, waiting.state]).toEqual([2, 'pending']);
      await valueOf(lock.withLock(() => condition.signal()));
      expect([tests, waiting.state]).toEqual([3, 'fulfilled']);
    },
  );

  test("waitFor's timeout covers all its waits together", async () => {
    const { lock, condition } = setUp();
    const waiting = track(lock.withLock((guard) => condition.waitFor(guard, () => false, { timeout: 100 })));
    await jest.advanceTimersByTimeAsync(60);
    await valueOf(lock.withLock(() => condition.signal()));
    await jest.advanceTimersByTimeAsync(39);
    expect(waiting.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(described(waiting.error)).toBe(`TimeoutError: Timed out after 100 ms waiting for ${label}`);
  });

  test('waitFor obeys its signal, and refuses what is no predicate', async () => {
    const { lock, condition } = setUp();
    const controller = new AbortController();
    const { signal } = controller;
    const waiting = lock.withLock((guard) => condition.waitFor(guard, () => false, { signal }));
    expect(await failureOf(lock.withLock((guard) => condition.waitFor(guard, true as any)))).toBe(
      'TypeError: predicate must be a function, got true',
    );
    const reason = new TimeoutError('of the caller');
    controller.abort(reason);
    expect((await outcomeOf(waiting)).error).toBe(reason);
  });

  test('waitFor passes on the error of its predicate, and of a guard released meanwhile', async () => {
    const { lock, condition } = setUp();
    const failing = lock.withLock((guard) => condition.waitFor(guard, () => Promise.reject(new Error('no'))));
    expect(await failureOf(failing)).toBe('Error: no');
    const abandoned = lock.withLock((guard) => [condition.waitFor(guard, () => false), guard.release()][0]);
    expect(await failureOf(abandoned)).toMatch(/^IllegalStateError: The guard was released/);
    expect([lock.isLocked, condition.queueLength]).toEqual([false, 0]);
  });

  test('signals that race aborts and timeouts wake exactly whom a list says', async () => {
    const step = fc.tuple(fc.constantFrom('signal', 'signal', 'signalAll', 'abort', 'tick'), fc.nat(7));
    const round = fc.tuple(fc.array(fc.integer({ min: 1, max: 12 }), { maxLength: 4 }), fc.array(step));
    const property = fc.asyncProperty(fc.array(round, { maxLength: 4 }), async (rounds) => {
      const { lock, condition } = setUp();
      const actual: string[] = [];
      const expected: string[] = [];
      let line: { id: number; deadline: number }[] = [];
      const controllers: AbortController[] = [];
      let time = 0;
      let inside = 0;
      const leave = (how: string, leavers: typeof line) => {
        expected.push(...leavers.map(({ id }) => `${id} ${how} alone`));
        line = line.filter((waiter) => !leavers.includes(waiter));
      };
      const wait = async (guard: Guard, id: number, timeout: number) => {
        const how = await condition.wait(guard, { signal: controllers[id]!.signal, timeout }).then(
          () => 'signalled',
          (error) => error.name,
        );
        actual.push(`${id} ${how} ${inside++ ? 'overlapping' : 'alone'}`);
        await flush(2);
        inside--;
      };
      for (const [timeouts, steps] of rounds) {
        for (const timeout of timeouts) {
          const id = controllers.push(new AbortController()) - 1;
          line.push({ id, deadline: time + timeout });
          void lock.withLock((guard) => wait(guard, id, timeout));
        }
        await lock.withLock(async () => {
          inside++;
          for (const [action, n] of steps) {
            if (action === 'tick') {
              jest.advanceTimersByTime(n);
              time += n;
              const late = line.filter(({ deadline }) => deadline <= time);
              leave(
                'TimeoutError',
                late.toSorted((a, b) => a.deadline - b.deadline),
              );
            } else if (action === 'abort') {
              controllers[n]?.abort();
              leave(
                'AbortError',
                line.filter(({ id }) => id === n),
              );
            } else {
              condition[action]();
              leave('signalled', action === 'signal' ? line.slice(0, 1) : line);
            }
            await undefined;
          }
          inside--;
        });
        await lock.withLock(() => {});
        expect([actual, condition.queueLength, jest.getTimerCount()]).toEqual([
          expected,
          line.length,
          line.length,
        ]);
      }
      jest.clearAllTimers();
    });
    await fc.assert(property, { seed: 5, numRuns: 150 });
  });
});
