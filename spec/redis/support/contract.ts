import { AsyncLocalStorage } from 'node:async_hooks';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import { CancellationError, ClosedError, OverloadError, TimeoutError } from '../../../lib/index.js';
import {
  LeaseLostError,
  RedisKeyedMutex,
  type RedisGuard,
  RedisSemaphore,
} from '../../../lib/redis/index.js';
import { deferred, listenerCount, track } from '../../support/async.js';
import { disconnect, ping } from './clients.js';
import { failure, type Rig, until } from './rig.js';

/** What holds on every client and every kind of deployment. */
export function testContract(rig: Rig) {
  async function mutex(options?: object) {
    const locks = await rig.locks(options);
    return {
      self: locks,
      acquire: (options?: object) => locks.lock('k', options),
      tryAcquire: () => locks.tryLock('k'),
      run: <T>(fn: (guard: RedisGuard) => T, options?: object) => locks.withLock('k', fn, options),
    };
  }

  async function keyPair(options?: object) {
    const single = await mutex(options);
    return {
      ...single,
      acquire: (options?: object) => single.self.lockAll(['k', 'other'], options),
      run: <T>(fn: (guard: RedisGuard) => T, options?: object) =>
        single.self.withLocks(['other', 'k'], fn, options),
    };
  }

  async function onePermit(options?: object) {
    const self = await rig.semaphore(1, options);
    return {
      self,
      acquire: (options?: object) => self.acquire(options),
      tryAcquire: () => self.tryAcquire(),
      run: <T>(fn: (guard: RedisGuard) => T, options?: object) => self.withPermit(fn, options),
    };
  }

  describe.each([
    ['one key', mutex],
    ['two keys', keyPair],
    ['one permit', onePermit],
  ])('%s', (_name, make) => {
    test('clients never overlap, each fence is higher, and no key remains', async () => {
      const locks = [await make(), await make(), await make()];
      const fences: number[] = [];
      let counter = 0;
      const increment = async ({ fence }: RedisGuard) => {
        fences.push(fence);
        const seen = counter;
        await delay(1);
        counter = seen + 1;
      };
      await Promise.all(Array.from({ length: 30 }, (_, index) => locks[index % 3]!.run(increment)));
      expect(counter).toBe(30);
      expect(fences.every(Number.isSafeInteger)).toBe(true);
      expect(fences).toEqual([...new Set(fences)].sort((a, b) => a - b));
      expect(await rig.keys()).toEqual([]);
    });

    test('waiters of different clients go in order of arrival, and a try does not pass them', async () => {
      const [a, b] = [await make(), await make()];
      const first = await a.acquire();
      const order: number[] = [];
      const finish = deferred();
      const runs = [];
      for (const [index, lock] of [a, b, b, a, b].entries()) {
        runs.push(lock.run(() => (order.push(index), finish.promise)));
        // One client's commands keep their order, so this waiter has arrived by then.
        expect(await lock.tryAcquire()).toBeUndefined();
      }
      expect([a.self.queueLength, b.self.queueLength]).toEqual([2, 3]);
      void first.release();
      expect(await a.tryAcquire()).toBeUndefined();
      finish.resolve();
      await Promise.all(runs);
      expect(order).toEqual([0, 1, 2, 3, 4]);
    });

    test('a second release does not free the next holder', async () => {
      const lock = await make();
      const first = await lock.acquire();
      await first.release();
      const second = await lock.acquire();
      await first.release();
      expect([first.released, second.released]).toEqual([true, false]);
      expect(await lock.tryAcquire()).toBeUndefined();
    });

    test('await using has released by the end of its block', async () => {
      const lock = await make();
      {
        await using guard = await lock.acquire();
        expect(guard.signal.aborted).toBe(false);
      }
      expect(await rig.keys()).toEqual([]);
    });

    test('waiters that time out or abort leave no place and no listener', async () => {
      const lock = await make({ name: 'orders' });
      const guard = await lock.acquire();
      const stop = new AbortController();
      const stopped = failure(lock.acquire({ signal: stop.signal }));
      const timedOut = await failure(lock.acquire({ timeout: 20, signal: stop.signal }));
      expect(timedOut).toBeInstanceOf(TimeoutError);
      expect(timedOut.message).toMatch(/after 20 ms waiting for Redis\w+ "orders"/);
      stop.abort('enough');
      expect(lock.self.queueLength).toBe(0);
      expect(await stopped).toBe('enough');
      expect(listenerCount(stop.signal)).toBe(0);
      await guard.release();
      expect(await lock.tryAcquire()).toBeDefined();
    });

    test('an abort while the grant is on its way leaves no holder', async () => {
      const lock = await make();
      const stop = new AbortController();
      const waiting = failure(lock.acquire({ signal: stop.signal }));
      stop.abort('changed my mind');
      expect(await waiting).toBe('changed my mind');
      expect(await failure(lock.acquire({ signal: stop.signal }))).toBe('changed my mind');
      await rig.idle();
      await (await lock.acquire({ timeout: 5000 })).release();
    });

    test('a timeout of zero takes what is free, and never queues', async () => {
      const lock = await make();
      await lock.acquire({ timeout: 0 });
      expect(await failure(lock.acquire({ timeout: -1 }))).toBeInstanceOf(TimeoutError);
      expect((await rig.members()).filter((name) => name.startsWith('wait:'))).toEqual([]);
    });

    test('an abort after the grant reaches the guard and releases nothing', async () => {
      const lock = await make();
      const stop = new AbortController();
      const guard = await lock.acquire({ signal: stop.signal });
      stop.abort('late');
      expect(guard.signal.reason).toBe('late');
      expect(await lock.tryAcquire()).toBeUndefined();
    });

    test('a callback that throws has released when its caller hears', async () => {
      const lock = await make();
      expect(await failure(lock.run(() => Promise.reject('broken')))).toBe('broken');
      expect(await rig.keys()).toEqual([]);
    });

    test('past holdTimeout the caller is told, and nobody enters until the callback ends', async () => {
      const lock = await make();
      const finish = deferred();
      let signal!: AbortSignal;
      const error = await failure(
        lock.run((guard) => ((signal = guard.signal), finish.promise), { holdTimeout: 5 }),
      );
      expect(error).toMatchObject({ name: 'TimeoutError', phase: 'hold' });
      expect(signal.reason).toBe(error);
      expect(await lock.tryAcquire()).toBeUndefined();
      finish.resolve();
      await rig.idle();
    });

    test("each callback runs in its caller's async context", async () => {
      const lock = await make();
      const storage = new AsyncLocalStorage<number>();
      const seen = [0, 1, 2, 3].map((id) => storage.run(id, () => lock.run(() => storage.getStore())));
      expect(await Promise.all(seen)).toEqual([0, 1, 2, 3]);
      storage.disable();
    });

    test.each([0, 2])(
      'a burst with maxWaiters %d admits one holder and that many waiters',
      async (maxWaiters) => {
        const lock = await make({ maxWaiters });
        const calls = Array.from({ length: 5 }, () => track(lock.acquire()));
        await until(() => calls[0]!.state === 'fulfilled');
        await lock.tryAcquire();
        expect(lock.self.queueLength).toBe(maxWaiters);
        for (const call of calls.slice(1 + maxWaiters)) expect(call.error).toBeInstanceOf(OverloadError);
        expect(await failure(lock.acquire())).toBeInstanceOf(OverloadError);
      },
    );

    test('maxWaiters holds when the holder is in another process', async () => {
      await (await make()).acquire();
      const lock = await make({ maxWaiters: 1 });
      const first = track(lock.acquire());
      expect(await failure(lock.acquire())).toBeInstanceOf(OverloadError);
      expect([first.state, lock.self.queueLength]).toEqual(['pending', 1]);
    });

    test('cancelWaiters spares the holder and the waiters of others', async () => {
      const [a, b] = [await make(), await make()];
      const guard = await a.acquire();
      const cancelled = [failure(a.acquire()), failure(a.acquire())];
      const other = b.acquire();
      a.self.cancelWaiters();
      for (const error of await Promise.all(cancelled)) expect(error).toBeInstanceOf(CancellationError);
      expect(guard.signal.aborted).toBe(false);
      await guard.release();
      await (await other).release();
      await rig.idle();
    });

    test('close turns waiters away, and warns a holder without letting anybody in on it', async () => {
      const [a, b] = [await make(), await make()];
      const guard = await a.acquire();
      const waiting = failure(a.acquire());
      await a.self.close();
      expect(await waiting).toBeInstanceOf(ClosedError);
      expect(await failure(a.tryAcquire())).toBeInstanceOf(ClosedError);
      expect(guard.signal.reason).toBeInstanceOf(LeaseLostError);
      expect(await b.tryAcquire()).toBeUndefined();
      await guard.release();
      expect(await b.tryAcquire()).toBeDefined();
    });
  });

  test('the calls of one turn are served in order, however they are split into scripts', async () => {
    const locks = await rig.locks();
    const calls = Array.from({ length: 40 }, (_, index) => index);
    const takeTurns = async () => {
      const entered: number[] = [];
      await Promise.all(calls.map((index) => locks.withLock('k', () => entered.push(index))));
      return entered;
    };
    // A call whose script is not loaded yet can be overtaken.
    await takeTurns();
    expect(await takeTurns()).toEqual(calls);
  });

  test('keys taken in opposite orders do not deadlock', async () => {
    const [a, b] = [await rig.locks(), await rig.locks()];
    const runs = Array.from({ length: 20 }, () => [
      a.withLocks(['x', 'y', 'x'], () => delay(0, 1)),
      b.withLocks(new Set(['y', 'x']), () => delay(0, 1)),
      b.withLock('y', () => 1),
    ]);
    expect(await Promise.all(runs.flat())).toHaveLength(60);
    await rig.idle();
  });

  test('a waiting lockAll reserves its free keys, until it gives up', async () => {
    const [a, b] = [await rig.locks(), await rig.locks()];
    await a.lock('x');
    const stop = new AbortController();
    const both = failure(b.lockAll(['x', 'y'], { signal: stop.signal }));
    expect(await b.tryLock('y')).toBeUndefined();
    const behind = a.lock('y');
    stop.abort('gone');
    expect(await both).toBe('gone');
    expect((await behind).released).toBe(false);
  });

  test('a heavy request is served before later light ones, which go at once if it withdraws', async () => {
    const [a, b] = [await rig.semaphore(5), await rig.semaphore(5)];
    await a.acquire({ weight: 2 });
    const stop = new AbortController();
    const heavy = failure(b.acquire({ weight: 5, signal: stop.signal }));
    expect(await b.tryAcquire()).toBeUndefined();
    const light = [1, 2, 3, 4].map(() => track(a.acquire()));
    await rig.queued(5);
    stop.abort();
    await heavy;
    await until(() => light[2]!.state === 'fulfilled');
    await rig.queued(1);
    expect(light.map(({ state }) => state)).toEqual(['fulfilled', 'fulfilled', 'fulfilled', 'pending']);
    expect(new Set(light.slice(0, 3).map(({ value }) => value.fence)).size).toBe(3);
  });

  test('each key of a semaphore has its own permits and its own line, and so have calls without one', async () => {
    const [a, b] = [await rig.semaphore(2, { maxWaiters: 1 }), await rig.semaphore(2)];
    const keys = [undefined, '', 'acme', 7];
    const guards = await Promise.all(keys.map((key) => a.acquire({ key, weight: 2 })));
    for (const key of [...keys, '7']) expect(await b.tryAcquire({ key })).toBeUndefined();
    const waits = keys.map((key) => track(a.withPermit(() => key, { key })));
    await rig.queued(4);
    expect(await failure(a.acquire({ key: 'acme' }))).toBeInstanceOf(OverloadError);
    await guards[2]!.release();
    await until(() => waits[2]!.state === 'fulfilled');
    expect(waits.map(({ state }) => state)).toEqual(['pending', 'pending', 'fulfilled', 'pending']);
    await Promise.all(guards.map((guard) => guard.release()));
    await rig.idle();
  });

  test('each key of a rate has its own window and its own pause', async () => {
    const options = { limit: 3, interval: 60_000 };
    const [a, b] = [await rig.rate(options), await rig.rate(options)];
    await Promise.all([a.acquire({ key: 'acme', weight: 2 }), a.run(() => {}, { key: 7, weight: 3 })]);
    await a.pauseFor(60_000, { key: 'paused' });
    const granted = [];
    for (const key of ['acme', 'acme', '7', 'paused', 'other', undefined])
      granted.push(await b.tryAcquire({ key }));
    expect(granted).toEqual([true, false, false, false, true, true]);
  });

  test('a rate wakes its waiters as each window passes, and leaves no key', async () => {
    const rate = await rig.rate({ limit: 2, interval: 15 });
    const stamp = () => rate.run(() => performance.now(), { key: 'acme' });
    const times = (await Promise.all([1, 2, 3, 4, 5].map(stamp))).sort((a, b) => a - b);
    expect(times.filter((time, index) => time - times[index - 2]! < 15)).toEqual([]);
    await rig.idle();
  });

  test('keys of one shard are taken together, and keys of two are refused', async () => {
    const shard = (key: string) => key.split('/')[0]!;
    const [a, b] = [await rig.locks({ shard }), await rig.locks({ shard })];
    const guard = await a.lockAll(['acme/1', 'acme/2']);
    const waiting = b.withLocks(['acme/2', 'acme/3'], ({ fence }) => fence);
    expect(await b.tryLock('acme/1')).toBeUndefined();
    await b.withLock('zenith/1', () => {});
    expect(await failure(a.lockAll(['acme/4', 'zenith/1']))).toBeInstanceOf(RangeError);
    await guard.release();
    expect(await waiting).toBeGreaterThan(guard.fence);
    expect(await rig.keys()).toEqual([]);
  });

  test('a hold that the server lost is reported, though only its release finds that out', async () => {
    const [a, b] = [await rig.locks(), await rig.locks()];
    const section = a.withLock('k', async () => {
      await rig.deployment.onPrimaries('FLUSHALL');
      await b.lock('k');
    });
    expect(await failure(section)).toBeInstanceOf(LeaseLostError);
    expect(await a.tryLock('k')).toBeUndefined();
  });

  test('a subscriber ends with its client, without close', async () => {
    await (await rig.locks()).lock('k');
    const client = await rig.client();
    const stop = new AbortController();
    const waiting = failure(new RedisKeyedMutex(client).lock('k', { signal: stop.signal }));
    await rig.subscribed(1);
    stop.abort();
    await Promise.all([waiting, rig.queued(0)]);
    await disconnect(client);
    await rig.subscribed(0);
  });

  test('an uncontended lock and release are two commands, and open no subscriber', async () => {
    const locks = await rig.locks();
    await rig.subscribed(0);
    const before = await rig.scriptCalls();
    for (let turn = 0; turn < 10; turn++) await locks.withLock('k', () => {});
    expect((await rig.scriptCalls()) - before).toBe(20);
    expect(await rig.subscribers()).toBe(0);
  });

  test('primitives on one client share a subscriber, which the last to close takes along', async () => {
    const client = await rig.client();
    const locks = new RedisKeyedMutex(client);
    const semaphore = new RedisSemaphore(client, 'pool', 1);
    await Promise.all([locks.lock('k'), semaphore.acquire()]);
    const waits = [failure(locks.lock('k')), failure(semaphore.acquire())];
    await rig.subscribed(1);
    await locks.close();
    expect(await rig.subscribers()).toBe(1);
    await semaphore.close();
    await Promise.all(waits);
    await rig.subscribed(0);
    expect(await ping(client)).toBe('PONG');
  });
}
