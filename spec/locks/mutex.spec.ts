import { expect, test } from '@jest/globals';
import { Mutex } from '../../lib/locks/index.js';

test('no update is lost across an await', async () => {
  const mutex = new Mutex();
  let counter = 0;
  const increment = async () => {
    const seen = counter;
    await undefined;
    counter = seen + 1;
  };
  await Promise.all(Array.from({ length: 100 }, () => mutex.withLock(increment)));
  expect([counter, mutex.isLocked]).toEqual([100, false]);
});

test('tryLock cannot slip in between a release and the next waiter', async () => {
  const mutex = new Mutex();
  const holder = mutex.tryLock();
  const next = mutex.lock();
  holder.release();
  expect([mutex.tryLock(), mutex.isLocked, mutex.queueLength]).toEqual([undefined, true, 0]);
  (await next).release();
  expect(mutex.tryLock().released).toBe(false);
});

test('a guard may be released from a callback of its own signal', async () => {
  const mutex = new Mutex();
  const controller = new AbortController();
  const guard = await mutex.lock({ signal: controller.signal });
  guard.signal.addEventListener('abort', () => guard.release());
  const outsider = mutex.lock();
  controller.abort();
  expect((await outsider).released).toBe(false);
});

test('a synchronous callback releases as it returns', async () => {
  const mutex = new Mutex();
  const done = mutex.withLock(() => {});
  await undefined;
  expect(mutex.isLocked).toBe(false);
  await done;
});
