// The rules for every primitive, on each way of waiting that the three basic locks have.
import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { KeyedMutex, Mutex, Semaphore } from '../../lib/locks/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';

const subjects = {
  Mutex(options?) {
    const owner = new Mutex(options);
    return {
      owner,
      kind: 'Mutex',
      lock: (o?) => owner.lock(o),
      run: (fn, o?) => owner.withLock(fn, o),
      isBusy: () => owner.isLocked,
    };
  },
  Semaphore(options?) {
    const owner = new Semaphore(1, options);
    return {
      owner,
      kind: 'Semaphore',
      lock: (o?) => owner.acquire(o),
      run: (fn, o?) => owner.withPermit(fn, o),
      isBusy: () => owner.availablePermits < 1,
    };
  },
  'KeyedMutex, one key'(options?) {
    const owner = new KeyedMutex(options);
    return {
      owner,
      kind: 'KeyedMutex',
      lock: (o?) => owner.lock('k', o),
      run: (fn, o?) => owner.withLock('k', fn, o),
      isBusy: () => owner.size > 0,
    };
  },
  'KeyedMutex, two keys'(options?) {
    const owner = new KeyedMutex(options);
    const keys = ['j', 'k'];
    return {
      owner,
      kind: 'KeyedMutex',
      lock: (o?) => owner.lockAll(keys, o),
      run: (fn, o?) => owner.withLocks(keys, fn, o),
      isBusy: () => owner.size > 0,
    };
  },
};

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

describe.each(Object.entries(subjects))('%s', (_name, make) => {
  test('serves higher priorities first, and equals in order', async () => {
    const { lock, run } = make();
    const holder = await lock();
    const order = [];
    const priorities = [0, -1, 5, undefined, 5, 0.5, -1];
    const runs = priorities.map((priority, index) => run(() => order.push(index), { priority }));
    holder.release();
    await Promise.all(runs);
    expect(order).toEqual([2, 4, 5, 0, 3, 1, 6]);
  });

  test('is free in the same tick as the release, after two waiters timed out', async () => {
    const { lock, isBusy, owner, kind } = make({ name: 'db' });
    const holder = await lock();
    const waits = [track(lock({ timeout: 10 })), track(lock({ timeout: 10 }))];
    await jest.advanceTimersByTimeAsync(9);
    expect(owner.queueLength).toBe(2);
    await jest.advanceTimersByTimeAsync(1);
    for (const { error } of waits) {
      const message = `Timed out after 10 ms waiting for ${kind} "db"`;
      expect(error).toMatchObject({ name: 'TimeoutError', phase: 'wait', message });
    }
    expect(isBusy()).toBe(true);
    holder.release();
    expect(isBusy()).toBe(false);
  });

  test.each([0, -1, -Infinity])('takes a timeout of %d as now or never', async (timeout) => {
    const { lock, owner } = make();
    expect((await lock({ timeout })).released).toBe(false);
    const refused = lock({ timeout });
    expect([owner.queueLength, jest.getTimerCount()]).toEqual([0, 0]);
    await expect(refused).rejects.toMatchObject({ name: 'TimeoutError' });
  });

  test('refuses a signal that has aborted, even when free', async () => {
    const { lock, run, isBusy } = make();
    const signal = AbortSignal.abort('early');
    const fn = jest.fn();
    await expect(lock({ signal })).rejects.toBe('early');
    await expect(run(fn, { signal })).rejects.toBe('early');
    expect([isBusy(), fn.mock.calls]).toEqual([false, []]);
  });

  test('keeps a grant that an abort follows in the same tick', async () => {
    const { lock, isBusy } = make();
    const holder = await lock();
    const controller = new AbortController();
    const next = lock({ signal: controller.signal });
    holder.release();
    controller.abort('late');
    const guard = await next;
    expect([guard.released, guard.signal.reason, isBusy()]).toEqual([false, 'late', true]);
  });

  test('does not grant an aborted waiter when an earlier listener of its signal releases', async () => {
    const { lock, isBusy } = make();
    const holder = await lock();
    const controller = new AbortController();
    controller.signal.addEventListener('abort', () => holder.release());
    const aborted = lock({ signal: controller.signal });
    controller.abort('why');
    await expect(aborted).rejects.toBe('why');
    expect(isBusy()).toBe(false);
  });

  test('leaves no timer or listener after a grant, an abort, a timeout or a refusal', async () => {
    const { lock, run } = make({ maxWaiters: 4 });
    const holder = await lock();
    const { signal } = new AbortController();
    const leaver = new AbortController();
    const waits = [
      run((guard) => guard.signal, { signal, timeout: 1000, holdTimeout: 1000 }),
      run(() => {}, { signal, timeout: Infinity }),
      lock({ signal: leaver.signal, timeout: 1000 }),
      lock({ signal, timeout: 1 }),
      lock({ signal, timeout: 1000 }),
    ].map(track);
    expect([jest.getTimerCount(), listenerCount(signal)]).toEqual([3, 1]);
    leaver.abort();
    await jest.advanceTimersByTimeAsync(1);
    holder.release();
    await flush();
    expect(waits.map(({ state }) => state[0]).join('')).toBe('ffrrr');
    expect([jest.getTimerCount(), listenerCount(signal), listenerCount(leaver.signal)]).toEqual([0, 0, 0]);
  });

  test('refuses the waiter past maxWaiters at once', async () => {
    const { lock, owner, kind } = make({ maxWaiters: 1 });
    await lock();
    void lock();
    const message = `Too many waiting for ${kind} (maxWaiters 1)`;
    await expect(lock()).rejects.toMatchObject({ name: 'OverloadError', message });
    expect(owner.queueLength).toBe(1);
  });

  test('cancelWaiters fails all who wait, spares the holder, and leaves it usable', async () => {
    const { lock, owner, isBusy, kind } = make();
    const holder = await lock();
    const first = [lock(), lock({ priority: 1 })].map(track);
    owner.cancelWaiters();
    const second = track(lock());
    owner.cancelWaiters('reason');
    await flush();
    const message = `Cancelled while waiting for ${kind}`;
    for (const { error } of first) expect(error).toMatchObject({ name: 'CancellationError', message });
    expect([second.error, owner.queueLength, isBusy()]).toEqual(['reason', 0, true]);
    holder.release();
    expect((await lock()).released).toBe(false);
  });

  test('has one holder still after a guard was released twice', async () => {
    const { lock } = make();
    const holder = await lock();
    const waits = [lock(), lock()].map(track);
    holder.release();
    holder.release();
    await flush();
    expect([holder.released, ...waits.map(({ state }) => state)]).toEqual([true, 'fulfilled', 'pending']);
  });

  test('releases at the end of a using block', async () => {
    const { lock, isBusy } = make();
    {
      using guard = await lock();
      expect([guard.signal.aborted, isBusy()]).toEqual([false, true]);
    }
    expect(isBusy()).toBe(false);
  });

  test("starts each callback later, in its own submitter's async context", async () => {
    const { run } = make();
    const storage = new AsyncLocalStorage();
    let started = 0;
    const read = async () => (started++, await undefined, storage.getStore());
    const ids = [...Array(100).keys()];
    const runs = ids.map((id) => storage.run(id, () => run(read, id % 2 ? { holdTimeout: 5 } : undefined)));
    expect(started).toBe(0);
    expect(await Promise.all(runs)).toEqual(ids);
    storage.disable();
  });

  describe.each([undefined, { holdTimeout: 1000 }])('with options %j', (options) => {
    test.each([
      ['returns', () => 1, { value: 1 }],
      ['fulfils', async () => 1, { value: 1 }],
      ['returns a thenable', () => ({ then: (resolve) => resolve(1) }), { value: 1 }],
      ['throws', () => AbortSignal.abort('no').throwIfAborted(), { error: 'no' }],
      ['rejects', () => Promise.reject('no'), { error: 'no' }],
    ])('has released before its caller resumes when the callback %s', async (_how, fn, expected) => {
      const { run, isBusy } = make();
      const outcome = await run(fn, options).then(
        (value) => ({ value, busy: isBusy() }),
        (error) => ({ error, busy: isBusy() }),
      );
      expect(outcome).toEqual({ ...expected, busy: false });
      expect(jest.getTimerCount()).toBe(0);
    });
  });

  test('past holdTimeout fails the caller, but lets nobody in until the callback has settled', async () => {
    const { run, kind } = make();
    const work = deferred();
    let signal;
    const slow = track(run((guard) => (({ signal } = guard), work.promise), { holdTimeout: 10 }));
    const next = track(run(() => {}));
    await jest.advanceTimersByTimeAsync(9);
    expect(slow.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(slow.error).toMatchObject({ phase: 'hold', message: `Held ${kind} for over 10 ms` });
    expect([signal.reason, next.state]).toEqual([slow.error, 'pending']);
    work.reject(new Error('comes too late to be reported'));
    await flush();
    expect(next.state).toBe('fulfilled');
  });

  test('does not apply holdTimeout to a callback that released early', async () => {
    const { run } = make();
    const early = track(run((guard) => (guard.release(), deferred().promise), { holdTimeout: 10 }));
    await jest.advanceTimersByTimeAsync(20);
    expect(early.state).toBe('pending');
  });

  test('does not count the wait against holdTimeout: 100 one-second jobs all finish', async () => {
    const { run } = make();
    const job = () => new Promise((resolve) => setTimeout(resolve, 1000));
    const all = track(Promise.all(Array.from({ length: 100 }, () => run(job, { holdTimeout: 10_000 }))));
    for (let second = 0; second <= 100; second++) await flush().then(() => jest.advanceTimersByTime(1000));
    expect(all.state).toBe('fulfilled');
  });

  test('rejects bad arguments, and changes nothing', async () => {
    const { lock, run, isBusy } = make();
    await expect(lock(100)).rejects.toThrow('options must be an options object, got 100');
    await expect(lock({ timeout: NaN })).rejects.toThrow('timeout must be a number, got NaN');
    await expect(lock({ priority: 'high' })).rejects.toThrow('priority must be a number, got "high"');
    await expect(run('fn')).rejects.toThrow('fn must be a function, got "fn"');
    await expect(run(() => {}, null)).rejects.toThrow('options must be an options object, got null');
    await expect(run(() => {}, { holdTimeout: -1 })).rejects.toThrow(
      'holdTimeout must be at least 0, got -1',
    );
    expect(isBusy()).toBe(false);
  });
});
