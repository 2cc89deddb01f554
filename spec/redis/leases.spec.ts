import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { now } from '../../lib/core/clock.js';
import { backendOf } from '../../lib/redis/backend.js';
import { LeaseLostError, RedisKeyedMutex } from '../../lib/redis/index.js';
import { deferred, track } from '../support/async.js';
import { aborted, describeRedis, failure, Rig, stall, until } from './support/rig.js';

const KEY = 'unpark:v1:lock:{unpark}:k';

describeRedis('leases', () => {
  const rig = new Rig();

  test('a holder and its waiters outlast their lease, and keep their order', async () => {
    const lease = 1200;
    const [a, b] = [await rig.locks({ lease }), await rig.locks({ lease })];
    const guard = await a.lockAll(['k', 'other']);
    const second = b.lock('k');
    await rig.queued(1);
    const third = track(a.lock('k'));
    await rig.queued(2);
    const tickets = (await rig.members()).sort();
    await delay(1.5 * lease);
    expect((await rig.members()).sort()).toEqual(tickets);
    expect(guard.signal.aborted).toBe(false);
    await guard.release();
    expect((await second).fence).toBeGreaterThan(guard.fence);
    expect(third.state).toBe('pending');
  });

  test('a holder whose key another took and released learns of it, and does not recreate the key', async () => {
    const [a, b] = [await rig.locks({ lease: 2000 }), await rig.locks()];
    const guard = await a.lock('k');
    await rig.admin.del(KEY);
    await b.withLock('k', () => {});
    const reason = await aborted(guard.signal);
    expect(reason).toMatchObject({ name: 'LeaseLostError', code: 'UNPARK_LEASE_LOST' });
    expect(reason.message).toContain('no longer has it');
    expect(await rig.admin.keys('*')).toEqual([]);
  });

  test('renewals of a long lease do not pile up while Redis is slow to answer', async () => {
    const relay = await rig.relay();
    const guard = await (await rig.locks({ lease: 60_000 }, relay.port)).lock('k');
    const gate = deferred();
    relay.replyGate = gate.promise;
    const before = await rig.scriptCalls();
    await until(async () => (await rig.scriptCalls()) > before);
    // The next renewal is due after 2,500 ms.
    await delay(3000);
    const renewals = (await rig.scriptCalls()) - before;
    gate.resolve();
    expect({ renewals, aborted: guard.signal.aborted }).toEqual({ renewals: 1, aborted: false });
  });

  test('a holder of several keys loses all when one is gone', async () => {
    const locks = await rig.locks({ lease: 1000 });
    const guard = await locks.lockAll(['k', 'other']);
    await rig.admin.del(KEY);
    expect(await aborted(guard.signal)).toBeInstanceOf(LeaseLostError);
    await guard.release();
    expect(await rig.admin.keys('*')).toEqual([]);
  });

  test('a lockAll behind a dead holder and a live one asks when the dead lease ends', async () => {
    const [dead, locks] = [await rig.locks({ lease: 500 }), await rig.locks()];
    const live = await locks.lock('other');
    await dead.lock('k');
    await dead.close();
    // Its first renewal, which would find the lease gone too, comes only after this timeout.
    const waiting = locks.withLocks(['k', 'other'], () => 'entered', { timeout: 2000 });
    await rig.subscribed(1);
    await live.release();
    expect(await waiting).toBe('entered');
  });

  test('just after a Sentinel failover, "now or never" is refused as busy, and a try waits', async () => {
    const client = await rig.client();
    const locks = rig.closing(new RedisKeyedMutex(client));
    const endsAt = (backendOf(client).handoverEndsAt = now() + 1200);
    const [refused, tried] = [failure(locks.lock('k', { timeout: 0 })), locks.tryLock('other')];
    expect(await refused).toMatchObject({ name: 'TimeoutError' });
    await (await tried)!.release();
    expect(now()).toBeGreaterThanOrEqual(endsAt);
    await rig.idle();
  });

  test('a stalled holder sees the abort before any timer has run, and its release frees nobody else', async () => {
    const [a, b] = [await rig.locks({ lease: 400 }), await rig.locks()];
    const guard = await a.lock('k');
    const { signal } = guard;
    const heard = once(signal, 'abort');
    stall(450);
    const { aborted, reason } = signal;
    expect([aborted, reason]).toEqual([true, expect.any(LeaseLostError)]);
    expect(() => signal.throwIfAborted()).toThrow(reason);
    await heard;
    expect(signal.reason).toBe(reason);
    const next = await b.lock('k');
    await guard.release();
    expect(await a.tryLock('k')).toBeUndefined();
    expect(next.fence).toBeGreaterThan(guard.fence);
  });

  test("a guard's signal is one that the platform's own functions take", async () => {
    const locks = await rig.locks();
    const { signal } = await locks.lock('k');
    const followers = [AbortSignal.any([signal]), new Request('http://127.0.0.1/', { signal }).signal];
    const sleeping = failure(delay(60_000, undefined, { signal }));
    await locks.close();
    expect(signal.reason).toBeInstanceOf(LeaseLostError);
    expect([(await sleeping).cause, ...followers.map(({ reason }) => reason)]).toEqual(
      Array(3).fill(signal.reason),
    );
  });

  test('a callback that stalls past its lease fails, though it never looks at its signal', async () => {
    const locks = await rig.locks({ lease: 400 });
    expect(await failure(locks.withLock('k', () => stall(450)))).toBeInstanceOf(LeaseLostError);
  });

  test('a callback that fails after the loss is not an unhandled rejection, and the loss is reported', async () => {
    const locks = await rig.locks({ lease: 600 });
    const finish = deferred();
    const section = locks.withLock('k', async () => {
      await rig.admin.del(KEY);
      await finish.promise;
    });
    expect(await failure(section)).toBeInstanceOf(LeaseLostError);
    finish.reject(new Error('too late'));
    await delay(5);
  });

  test('a loss that only the release finds still fails the callback form', async () => {
    const locks = await rig.locks();
    expect(await failure(locks.withLock('k', () => rig.admin.del(KEY)))).toBeInstanceOf(LeaseLostError);
  });

  test('a waiter whose place lapsed in a stall queues again, and is not failed', async () => {
    const [a, b] = [await rig.locks(), await rig.locks({ lease: 400 })];
    const guard = await a.lock('k');
    const waiting = b.lock('k');
    await rig.subscribed(1);
    const before = await rig.members();
    stall(450);
    await until(async () => (await rig.members()).some((member) => !before.includes(member)));
    await guard.release();
    expect((await waiting).fence).toBeGreaterThan(guard.fence);
  });

  test('a grant that expired before its message was read is not entered', async () => {
    const [a, b] = [await rig.locks(), await rig.locks({ lease: 400 })];
    const guard = await a.lock('k');
    const stale = track(b.lock('k'));
    await rig.subscribed(1);
    void guard.release();
    stall(450);
    const next = await a.tryLock('k');
    await b.tryLock('unrelated');
    expect(next).toBeDefined();
    expect(stale.state).toBe('pending');
    await next!.release();
    await until(() => stale.state === 'fulfilled');
    expect(stale.value.fence).toBeGreaterThan(next!.fence);
  });

  test('a waiter wakes when a silent holder expires, long before its own next renewal', async () => {
    const [silent, patient] = [await rig.locks({ lease: 400 }), await rig.locks({ lease: 60_000 })];
    await silent.lock('k');
    await silent.close();
    // Its first renewal would come after 2,500 ms.
    await patient.lock('k', { timeout: 2400 });
  });

  test('the key of a silent holder expires by itself', async () => {
    const locks = await rig.locks({ lease: 400 });
    await locks.lockAll(['k', 'other']);
    await locks.lock('single');
    await locks.close();
    await rig.idle();
  });

  test('a thousand waiters use one subscriber, and cause no polling storm', async () => {
    const locks = await rig.locks();
    const guard = await locks.lock('k');
    const order: number[] = [];
    const runs = Array.from({ length: 1000 }, (_, index) => locks.withLock('k', () => order.push(index)));
    await rig.queued(1000);
    await rig.subscribed(1);
    const [callsBefore, start] = [await rig.scriptCalls(), performance.now()];
    await delay(600);
    // Two batches on subscribing, and two for each renewal.
    const allowed = (): number => 5 + 2 * Math.ceil((performance.now() - start) / 2500);
    expect((await rig.scriptCalls()) - callsBefore).toBeLessThanOrEqual(allowed());
    await guard.release();
    await Promise.all(runs);
    expect((await rig.scriptCalls()) - callsBefore).toBeLessThanOrEqual(1001 + allowed());
    expect(order).toEqual(Array.from({ length: 1000 }, (_, index) => index));
    expect(await rig.subscribers()).toBe(1);
  });
});
