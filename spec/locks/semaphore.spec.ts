import { expect, test } from '@jest/globals';
import { Semaphore } from '../../lib/locks/index.js';
import { flush, track } from '../support/async.js';

const states = async (waits) => (await flush(), waits.map(({ state }) => state[0]).join(''));

test('a request for all 5 permits is served before every later request for 1', async () => {
  const semaphore = new Semaphore(5);
  const order = [];
  const job = (name, weight) => semaphore.withPermit(async () => void order.push(name), { weight });
  await Promise.all([job('a', 1), job('b', 1), job('heavy', 5), job('c', 1), job('d', 1)]);
  expect([order, semaphore.availablePermits]).toEqual([['a', 'b', 'heavy', 'c', 'd'], 5]);
});

test('a cancelled head waiter lets smaller requests in, at once', async () => {
  const semaphore = new Semaphore(2);
  const controller = new AbortController();
  const waits = [{ weight: 3, signal: controller.signal }, {}, {}, {}].map((o) =>
    track(semaphore.acquire(o)),
  );
  expect([semaphore.tryAcquire(), semaphore.queueLength]).toEqual([undefined, 4]);
  controller.abort();
  expect([semaphore.availablePermits, semaphore.queueLength]).toEqual([0, 1]);
  expect(await states(waits)).toBe('rffp');
});

test('a waiter is not let in by the abort of the one ahead, if it has the same signal', async () => {
  const semaphore = new Semaphore(1);
  const controller = new AbortController();
  const waits = [2, 1].map((weight) => track(semaphore.acquire({ weight, signal: controller.signal })));
  controller.abort();
  expect([await states(waits), semaphore.availablePermits]).toEqual(['rr', 1]);
});

test('cancelWaiters lets nobody in by removing the one ahead', async () => {
  const semaphore = new Semaphore(1);
  const waits = [2, 1].map((weight) => track(semaphore.acquire({ weight })));
  semaphore.cancelWaiters();
  expect([await states(waits), semaphore.availablePermits]).toEqual(['rr', 1]);
});

test('only a higher priority passes a heavy waiter', async () => {
  const semaphore = new Semaphore(2);
  const waits = [{ weight: 3, priority: 1 }, { priority: 1 }, { priority: 2 }].map((o) =>
    track(semaphore.acquire(o)),
  );
  expect(await states(waits)).toBe('ppf');
});

test('tryAcquire takes its whole weight or nothing', () => {
  const semaphore = new Semaphore(3);
  const guard = semaphore.tryAcquire({ weight: 2 });
  expect([semaphore.tryAcquire({ weight: 2 }), semaphore.availablePermits]).toEqual([undefined, 1]);
  guard.release();
  expect(semaphore.availablePermits).toBe(3);
});

test('negative permits must be paid off before anybody enters', async () => {
  const semaphore = new Semaphore(-1);
  const waits = [semaphore.acquire(), semaphore.acquire()].map(track);
  semaphore.addPermits(1);
  expect(await states(waits)).toBe('pp');
  semaphore.addPermits(2);
  expect(await states(waits)).toBe('ff');
});

test('reducePermits goes below zero, and holders keep theirs', async () => {
  const semaphore = new Semaphore(2);
  const guard = await semaphore.acquire({ weight: 2 });
  semaphore.reducePermits(1);
  expect([semaphore.availablePermits, guard.released]).toEqual([-1, false]);
  guard.release();
  expect(semaphore.availablePermits).toBe(1);
});

test.each([3, 0, -2])('drainPermits takes %d to zero', (permits) => {
  const semaphore = new Semaphore(permits);
  expect([semaphore.drainPermits(), semaphore.availablePermits]).toEqual([permits, 0]);
});

test('bad counts are refused, and change nothing', async () => {
  expect(() => new Semaphore(NaN)).toThrow('permits must be a number, got NaN');
  expect(() => new Semaphore(0.5)).toThrow('permits must be an integer, got 0.5');
  const semaphore = new Semaphore(1);
  expect(() => semaphore.addPermits(-1)).toThrow('n must be at least 0, got -1');
  expect(() => semaphore.reducePermits(-1)).toThrow('n must be at least 0, got -1');
  expect(() => semaphore.addPermits(Number.MAX_SAFE_INTEGER)).toThrow('the resulting count of permits');
  expect(() => semaphore.tryAcquire({ weight: -1 })).toThrow(RangeError);
  await expect(semaphore.acquire({ weight: NaN })).rejects.toThrow(RangeError);
  await expect(semaphore.withPermit(() => {}, { weight: '1' as any })).rejects.toThrow(TypeError);
  expect(semaphore.availablePermits).toBe(1);
});
