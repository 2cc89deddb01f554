import * as other from 'async-mutex';
import { CancellationError, KeyedMutex, Mutex, Semaphore, TimeoutError } from '../../lib/index.js';
import { delay, type Mappings, type Trial } from './trial.js';

/** Ten callers find that the token has expired. Whoever sees the lock free refreshes it, and the others wait. */
async function refreshOnce(
  { note }: Trial,
  lock: { isLocked(): boolean; run(fn: () => Promise<void>): Promise<void>; wait(): Promise<void> },
) {
  let refreshes = 0;
  async function call() {
    await lock.wait();
    const used = refreshes;
    await delay(100);
    if (used > 0) return true;
    await (lock.isLocked() ? lock.wait() : lock.run(() => delay(100).then(() => void refreshes++)));
    return refreshes > 0;
  }
  const outcomes = await Promise.all(Array.from({ length: 10 }, call));
  note('served', outcomes.filter(Boolean).length);
  note('refreshes', refreshes);
}

function callDetached({ note }: Trial, release: () => void) {
  try {
    release();
    note('detached', 'works');
  } catch {
    note('detached', 'throws');
  }
}

export const asyncMutex: Mappings = {
  '`mutex.runExclusive(fn, priority)`': {
    theirs({ job }) {
      const mutex = new other.Mutex();
      for (const [name, priority] of Object.entries({ a: 0, b: 0, c: 1 }))
        mutex.runExclusive(job(name), priority);
    },
    ours({ job }) {
      const mutex = new Mutex();
      for (const [name, priority] of Object.entries({ a: 0, b: 0, c: 1 }))
        mutex.withLock(job(name), { priority });
    },
    both: { a: 0, c: 100, b: 200 },
  },

  '`release = await mutex.acquire()`': {
    async theirs(trial) {
      const mutex = new other.Mutex();
      const release = await mutex.acquire();
      trial.watch('next', mutex.acquire());
      await delay(100);
      release();
      callDetached(trial, release);
    },
    async ours(trial) {
      const mutex = new Mutex();
      const guard = await mutex.lock();
      trial.watch('next', mutex.lock());
      await delay(100);
      guard.release();
      callDetached(trial, guard.release);
    },
    both: { next: 'fulfilled at 100' },
    differs: { theirs: { detached: 'works' }, ours: { detached: 'throws' } },
  },

  '`mutex.isLocked()`': {
    async theirs({ note }) {
      const mutex = new other.Mutex();
      const held = mutex.runExclusive(() => delay(100));
      note('during', mutex.isLocked());
      await held;
      note('after', mutex.isLocked());
    },
    async ours({ note }) {
      const mutex = new Mutex();
      const held = mutex.withLock(() => delay(100));
      note('during', mutex.isLocked);
      await held;
      note('after', mutex.isLocked);
    },
    both: { during: true, after: false },
  },

  '`mutex.waitForUnlock()`': {
    async theirs(trial) {
      const mutex = new other.Mutex();
      const run = (fn: () => Promise<any>) => mutex.runExclusive(fn);
      await refreshOnce(trial, { run, isLocked: () => mutex.isLocked(), wait: () => mutex.waitForUnlock() });
      trial.submit('a', run);
      trial.watch('unlocked', mutex.waitForUnlock());
      trial.submit('b', run);
    },
    async ours(trial) {
      const mutex = new Mutex();
      const run = (fn: () => Promise<any>) => mutex.withLock(fn);
      await refreshOnce(trial, { run, isLocked: () => mutex.isLocked, wait: () => mutex.whenIdle() });
      trial.submit('a', run);
      trial.watch('unlocked', mutex.whenIdle());
      trial.submit('b', run);
    },
    both: { refreshes: 1, served: 10, a: 200, b: 300, unlocked: 'fulfilled at 400' },
  },

  '`mutex.cancel()`, `E_CANCELED`': {
    theirs({ job, watch }) {
      const mutex = new other.Mutex();
      watch('holder', mutex.runExclusive(job('a')));
      watch('waiter', mutex.runExclusive(job('b')), other.E_CANCELED);
      mutex.cancel();
    },
    ours({ job, watch }) {
      const mutex = new Mutex();
      watch('holder', mutex.withLock(job('a')));
      watch('waiter', mutex.withLock(job('b')), CancellationError);
      mutex.cancelWaiters();
    },
    both: { a: 0, holder: 'fulfilled at 100', waiter: 'rejected at 0' },
  },

  '`withTimeout(new Mutex(), ms)`, `E_TIMEOUT`': {
    theirs({ job, watch }) {
      const mutex = other.withTimeout(new other.Mutex(), 100);
      watch('holder', mutex.runExclusive(job('a', 300)));
      watch('waiter', mutex.runExclusive(job('b')), other.E_TIMEOUT);
      watch('watcher', mutex.waitForUnlock(), other.E_TIMEOUT);
    },
    ours({ job, watch }) {
      const mutex = new Mutex({ defaults: { timeout: 100 } });
      watch('holder', mutex.withLock(job('a', 300)));
      watch('waiter', mutex.withLock(job('b')), TimeoutError);
      watch('watcher', mutex.whenIdle());
    },
    both: { a: 0, holder: 'fulfilled at 300', waiter: 'rejected at 100' },
    differs: { theirs: { watcher: 'rejected at 100' }, ours: { watcher: 'fulfilled at 300' } },
  },

  '`withTimeout(mutex, ms).runExclusive(fn)`': {
    theirs({ job, watch }) {
      const mutex = new other.Mutex();
      mutex.runExclusive(job('a', 300));
      watch('hasty', other.withTimeout(mutex, 100).runExclusive(job('b')), other.E_TIMEOUT);
      mutex.runExclusive(job('c'));
    },
    ours({ job, watch }) {
      const mutex = new Mutex();
      mutex.withLock(job('a', 300));
      watch('hasty', mutex.withLock(job('b'), { timeout: 100 }), TimeoutError);
      mutex.withLock(job('c'));
    },
    both: { a: 0, hasty: 'rejected at 100', c: 300 },
  },

  '`tryAcquire(mutex).runExclusive(fn)`, `E_ALREADY_LOCKED`': {
    theirs({ job, watch }) {
      const mutex = new other.Mutex();
      other.tryAcquire(mutex).runExclusive(job('a'));
      watch('second', other.tryAcquire(mutex).runExclusive(job('b')), other.E_ALREADY_LOCKED);
    },
    ours({ job, watch }) {
      const mutex = new Mutex();
      mutex.withLock(job('a'), { timeout: 0 });
      watch('second', mutex.withLock(job('b'), { timeout: 0 }), TimeoutError);
    },
    both: { a: 0, second: 'rejected at 0' },
  },

  '`semaphore.runExclusive(fn, weight)`': {
    theirs({ submit, note }) {
      const semaphore = new other.Semaphore(3);
      submit('ab', (job) => semaphore.runExclusive(job, 2));
      semaphore.runExclusive((given) => note('given', typeof given));
    },
    ours({ submit, note }) {
      const semaphore = new Semaphore(3);
      submit('ab', (job) => semaphore.withPermit(job, { weight: 2 }));
      semaphore.withPermit((given) => note('given', typeof given));
    },
    both: { a: 0, b: 100 },
    differs: { theirs: { given: 'number' }, ours: { given: 'object' } },
  },

  '`[value, release] = await semaphore.acquire(weight)`': {
    async theirs({ watch }) {
      const semaphore = new other.Semaphore(3);
      const [, release] = await semaphore.acquire(2);
      watch('next', semaphore.acquire(2));
      await delay(100);
      release();
    },
    async ours({ watch }) {
      const semaphore = new Semaphore(3);
      const guard = await semaphore.acquire({ weight: 2 });
      watch('next', semaphore.acquire({ weight: 2 }));
      await delay(100);
      guard.release();
    },
    both: { next: 'fulfilled at 100' },
  },

  '`semaphore.getValue()`': {
    async theirs({ note }) {
      const semaphore = new other.Semaphore(3);
      await semaphore.acquire(2);
      note('free', semaphore.getValue());
    },
    async ours({ note }) {
      const semaphore = new Semaphore(3);
      await semaphore.acquire({ weight: 2 });
      note('free', semaphore.availablePermits);
    },
    both: { free: 1 },
  },

  '`semaphore.setValue(n)`': {
    theirs({ submit }) {
      const semaphore = new other.Semaphore(5);
      semaphore.setValue(2);
      submit('abc', (job) => semaphore.runExclusive(job));
    },
    ours({ submit }) {
      const semaphore = new Semaphore(5);
      semaphore.drainPermits();
      semaphore.addPermits(2);
      submit('abc', (job) => semaphore.withPermit(job));
    },
    both: { a: 0, b: 0, c: 100 },
  },

  '`semaphore.release(n)`, to add permits': {
    async theirs({ submit }) {
      const semaphore = new other.Semaphore(0);
      submit('abc', (job) => semaphore.runExclusive(job));
      await delay(100);
      semaphore.release(2);
    },
    async ours({ submit }) {
      const semaphore = new Semaphore(0);
      submit('abc', (job) => semaphore.withPermit(job));
      await delay(100);
      semaphore.addPermits(2);
    },
    both: { a: 100, b: 100, c: 200 },
  },

  'A `Map` of mutexes': {
    theirs({ job }) {
      const mutexes = new Map(['x', 'y'].map((key) => [key, new other.Mutex()]));
      for (const [name, key] of Object.entries({ a: 'x', b: 'x', c: 'y' }))
        mutexes.get(key)!.runExclusive(job(name));
    },
    ours({ job }) {
      const locks = new KeyedMutex();
      for (const [name, key] of Object.entries({ a: 'x', b: 'x', c: 'y' })) locks.withLock(key, job(name));
    },
    both: { a: 0, b: 100, c: 0 },
  },
};
