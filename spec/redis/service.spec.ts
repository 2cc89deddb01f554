// What a service needs around its calls: defaults, a wait for idleness at shutdown, and metrics of failures.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { describe, expect, jest, test } from '@jest/globals';
import { enableMetrics, type RejectEvent } from '../../lib/diagnostics/index.js';
import { TimeoutError } from '../../lib/index.js';
import { deferred, flush, track } from '../support/async.js';
import { aborted, describeRedis, failure, Rig, until } from './support/rig.js';

describeRedis('in a service', () => {
  const rig = new Rig();

  async function oneKey(options?: object, port?: number) {
    const self = await rig.locks(options, port);
    return {
      self,
      acquire: (options?: object) => self.lock('k', options),
      tryAcquire: () => self.tryLock('k'),
      run: (fn: () => unknown, options?: object) => self.withLock('k', fn, options),
    };
  }

  async function twoKeys(options?: object, port?: number) {
    const single = await oneKey(options, port);
    return {
      ...single,
      acquire: (options?: object) => single.self.lockAll(['k', 'other'], options),
      run: (fn: () => unknown, options?: object) => single.self.withLocks(['k', 'other'], fn, options),
    };
  }

  async function permits(options?: object, port?: number) {
    const self = await rig.semaphore(2, options, port);
    const request = { key: 'acme', weight: 2 };
    return {
      self,
      acquire: (options?: object) => self.acquire({ ...request, ...options }),
      tryAcquire: () => self.tryAcquire({ key: 'acme' }),
      run: (fn: () => unknown, options?: object) => self.withPermit(fn, { ...request, ...options }),
    };
  }

  function rejections() {
    const metrics = enableMetrics();
    const events: RejectEvent[] = [];
    const listener = (event: unknown) => events.push(event as RejectEvent);
    subscribe('unpark:reject', listener);
    rig.defer(() => (metrics.dispose(), unsubscribe('unpark:reject', listener)));
    return async () => (await flush(), events.splice(0));
  }

  describe.each([
    ['one key', oneKey],
    ['two keys', twoKeys],
    ['permits', permits],
  ])('%s', (_name, make) => {
    test('a default timeout applies to each call that gives none, and Infinity lifts it', async () => {
      const lock = await make({ defaults: { timeout: 20 } });
      const guard = await lock.acquire({ timeout: Infinity });
      expect(await lock.tryAcquire()).toBeUndefined();
      const patient = lock.run(() => 'entered', { timeout: Infinity });
      const idle = lock.self.whenIdle();
      for (const call of [() => lock.acquire(), () => lock.run(() => {}, { timeout: undefined })]) {
        expect((await failure(call())).message).toContain('after 20 ms');
      }
      expect((await failure(lock.acquire({ timeout: 5 }))).message).toContain('after 5 ms');
      await guard.release();
      expect(await patient).toBe('entered');
      await idle;
    });

    test('a default holdTimeout applies to callbacks only', async () => {
      const lock = await make({ defaults: { holdTimeout: 5 } });
      const finish = deferred();
      expect(await failure(lock.run(() => finish.promise))).toMatchObject({ phase: 'hold' });
      const idle = track(lock.self.whenIdle());
      await lock.tryAcquire();
      expect(idle.state).toBe('pending');
      finish.resolve();
      const guard = await lock.acquire();
      await failure(lock.acquire({ timeout: 20 }));
      expect(guard.signal.aborted).toBe(false);
    });

    test('a bad default is named, and a timeout outside defaults gets a warning', async () => {
      expect((await failure(make({ defaults: { timeout: '5' } }))).message).toContain('defaults.timeout');
      const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
      rig.defer(() => warn.mockRestore());
      const lock = await make({ timeout: 0 });
      await lock.acquire();
      track(lock.acquire());
      expect(lock.self.queueLength).toBe(1);
      // The warning comes once for each class, and both kinds of key share one.
      if (make !== twoKeys) expect(warn.mock.calls).toEqual([[expect.stringContaining('defaults')]]);
    });

    test('whenIdle waits for holders and waiters, and then for Redis to answer the last release', async () => {
      const relay = await rig.relay();
      const lock = await make({}, relay.port);
      await lock.self.whenIdle({ timeout: 0 });
      const [first, second] = [lock.acquire(), lock.acquire()];
      const idle = track(lock.self.whenIdle());
      expect(lock.self.queueLength).toBe(2);
      await (await first).release();
      const guard = await second;
      const gate = deferred();
      relay.replyGate = gate.promise;
      const released = guard.release();
      await flush();
      expect(idle.state).toBe('pending');
      gate.resolve();
      await released;
      await flush();
      expect({ idle: idle.state, keys: await rig.keys() }).toEqual({ idle: 'fulfilled', keys: [] });
    });

    test('whenIdle ignores other processes, and outlasts cancelWaiters until the withdrawal is answered', async () => {
      await (await make()).acquire();
      const lock = await make();
      track(lock.acquire());
      expect(await failure(lock.self.whenIdle({ timeout: 5 }))).toBeInstanceOf(TimeoutError);
      const idle = lock.self.whenIdle();
      lock.self.cancelWaiters();
      await idle;
      expect((await rig.members()).filter((member) => member.startsWith('wait:'))).toEqual([]);
    });

    test('whenIdle waits for a holder whose lease is lost, and gives up on a release that gets no answer', async () => {
      const lock = await make({ lease: 600 });
      const guard = await lock.acquire();
      const idle = track(lock.self.whenIdle());
      rig.freeze();
      await aborted(guard.signal);
      expect(idle.state).toBe('pending');
      void guard.release();
      await until(() => idle.state === 'fulfilled');
    });

    test('each failed wait is published once, with its reason', async () => {
      const published = rejections();
      const reasons = async () => (await published()).map(({ reason }) => reason);
      const lock = await make({ name: 'orders', maxWaiters: 1 });
      await (await make()).acquire();

      await failure(lock.run(() => {}, { timeout: 20 }));
      const events = await published();
      expect(events).toMatchObject([{ kind: lock.self.constructor.name, name: 'orders', reason: 'timeout' }]);
      expect(events[0]!.waitTime).toBeGreaterThanOrEqual(19);
      await failure(lock.acquire({ timeout: 0 }));
      expect(await reasons()).toEqual(['timeout']);

      for (const timeout of [0, Infinity]) {
        const stop = new AbortController();
        const stopped = failure(lock.acquire({ timeout, signal: stop.signal }));
        stop.abort(new TimeoutError('a deadline of the caller'));
        await Promise.all([stopped, failure(lock.acquire({ timeout, signal: stop.signal }))]);
        expect(await reasons()).toEqual(['abort', 'abort']);
      }

      // The second is refused when Redis answers, and the third at once.
      const waiting = failure(lock.acquire());
      await failure(lock.acquire());
      await failure(lock.acquire());
      expect(await reasons()).toEqual(['overload', 'overload']);

      await lock.tryAcquire();
      await failure(lock.self.whenIdle({ timeout: 0 }));
      await failure(lock.acquire({ timeout: 'bad' }));
      expect(await reasons()).toEqual([]);

      await Promise.all([lock.self.close(), waiting, failure(lock.acquire()), failure(lock.tryAcquire())]);
      expect(await reasons()).toEqual(['abort', 'abort']);
    });
  });

  test('a rate publishes its failed waits too, and nothing for holdTimeout or a try', async () => {
    const published = rejections();
    const rate = await rig.rate({ limit: 1, interval: 3_600_000 });
    await failure(rate.run(() => deferred().promise, { holdTimeout: 1 }));
    await rate.tryAcquire();
    await failure(rate.acquire({ timeout: 5 }));
    expect(await published()).toMatchObject([{ kind: 'RedisRateLimiter', name: 'api', reason: 'timeout' }]);
  });
});
