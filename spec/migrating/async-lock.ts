import { promisify } from 'node:util';
import AsyncLock from 'async-lock';
import { KeyedMutex, OverloadError } from '../../lib/index.js';
import { alike, delay, fromPage, type Mappings, nothing } from './trial.js';

type Acquire = (key: any, fn: (...args: any[]) => any, options?: any) => Promise<unknown>;

function theirAcquire(options?: AsyncLock.AsyncLockOptions): Acquire {
  const lock = new AsyncLock(options);
  return (key, fn, callOptions) => lock.acquire(key, fn, callOptions);
}

function ourAcquire(options?: ConstructorParameters<typeof KeyedMutex>[0]): Acquire {
  const locks = new KeyedMutex(options);
  return (key, fn, callOptions) => locks.withLock(String(key), fn, callOptions);
}

function ourAcquireAll(): Acquire {
  const locks = new KeyedMutex();
  return (keys, fn) => locks.withLocks(keys.map(String), fn);
}

export const asyncLock: Mappings = {
  '`lock.acquire(key, fn)`': {
    ...alike<Acquire>(
      (acquire, { job }) =>
        Object.entries({ a: 7, b: '7', c: 8 }).map(([name, key]) => acquire(key, job(name))),
      { theirs: () => theirAcquire(), ours: () => ourAcquire() },
    ),
    both: { a: 0, b: 100, c: 0 },
  },

  '`lock.acquire(keys, fn)`': {
    ...alike<Acquire>(
      async (acquire, { job, watch }) => {
        await Promise.all([acquire([1, 2], job('a')), acquire(['2', 3], job('b'))]);
        acquire([1], job('c'));
        watch('opposite', Promise.all([acquire([1, 2], nothing), acquire([2, 1], nothing)]));
      },
      { theirs: () => theirAcquire(), ours: ourAcquireAll },
    ),
    both: { a: 0, b: 100, c: 200 },
    differs: { theirs: { opposite: 'pending' }, ours: { opposite: 'fulfilled at 300' } },
  },

  '`lock.acquire(keyOrKeys, fn)`': {
    ...alike<Acquire>(
      (acquire, { job }) =>
        Object.entries({ a: 7, b: ['7', 8], c: '7', d: 9 }).map(([name, keys]) => acquire(keys, job(name))),
      {
        theirs: () => theirAcquire(),
        ours: () => fromPage(['acquire'], { locks: new KeyedMutex() }).acquire!,
      },
    ),
    both: { a: 0, b: 100, c: 200, d: 0 },
  },

  'One `acquire` inside another': {
    async theirs({ job, watch }) {
      const lock = new AsyncLock();
      const nested = (fn: () => unknown) =>
        lock.acquire('x', () => delay(100).then(() => lock.acquire('y', fn)));
      await Promise.all([nested(() => delay(100)), lock.acquire(['x', 'y'], job('b'))]);
      watch('nested', Promise.all([nested(nothing), lock.acquire(['x', 'y'], nothing)]));
    },
    async ours({ job, watch }) {
      const locks = new KeyedMutex();
      await Promise.all([
        locks.withLocks(['x', 'y'], () => delay(200)),
        locks.withLocks(['x', 'y'], job('b')),
      ]);
      const nested = locks.withLock('x', () => delay(100).then(() => locks.withLock('y', nothing)));
      watch('nested', Promise.all([nested, locks.withLocks(['x', 'y'], nothing)]));
    },
    both: { b: 200 },
    differs: { theirs: { nested: 'fulfilled at 400' }, ours: { nested: 'pending' } },
  },

  'A `fn` that takes a `done` callback': {
    ...alike<Acquire>(
      async (acquire, { note, watch }) => {
        const first = acquire('x', (done) => void setTimeout(() => done(null, 'saved'), 100));
        watch(
          'second',
          acquire('x', (done) => void setTimeout(() => done(new RangeError()), 100)),
        );
        note('result', await first);
      },
      {
        theirs: () => theirAcquire(),
        ours() {
          const locks = new KeyedMutex();
          return (key, fn) => locks.withLock(String(key), () => promisify(fn)());
        },
      },
    ),
    both: { result: 'saved', second: 'RangeError at 200' },
  },

  '`timeout: ms`': {
    ...alike<(ms: number) => Acquire>(
      (lockWith, { job, watch }) => {
        const [timed, untimed] = [lockWith(100), lockWith(0)];
        timed('x', job('a', 300));
        watch('by default', timed('x', nothing), Error);
        watch('0 on the call', timed('x', nothing, { timeout: 0 }), Error);
        watch('200 on the call', timed('x', nothing, { timeout: 200 }), Error);
        untimed('x', job('b', 300));
        watch('0 by default', untimed('x', nothing));
      },
      {
        theirs: () => (timeout) => theirAcquire({ timeout }),
        ours: () => (ms) => {
          const acquire = ourAcquire({ defaults: { timeout: ms || undefined } });
          return (key, fn, options) => acquire(key, fn, { timeout: options?.timeout || undefined });
        },
      },
    ),
    both: {
      a: 0,
      b: 0,
      'by default': 'rejected at 100',
      '0 on the call': 'rejected at 100',
      '200 on the call': 'rejected at 200',
      '0 by default': 'fulfilled at 300',
    },
  },

  '`maxExecutionTime: ms`': {
    ...alike<(ms: number) => Acquire>(
      (lockWith, { job, watch }) => {
        const acquire = lockWith(200);
        watch('slow', acquire('x', job('a', 500)), Error);
        acquire('x', job('b'));
        watch('under 0', lockWith(0)('x', job('c')));
      },
      {
        theirs: () => (maxExecutionTime) => theirAcquire({ maxExecutionTime }),
        ours: () => (ms) => ourAcquire({ defaults: { holdTimeout: ms || undefined } }),
      },
    ),
    both: { a: 0, c: 0, slow: 'rejected at 200', 'under 0': 'fulfilled at 100' },
    differs: { theirs: { b: 200 }, ours: { b: 500 } },
  },

  '`maxOccupationTime: ms`': {
    ...alike<Acquire>(
      (acquire, { job, watch }) => {
        acquire('x', job('a', 200));
        watch('waits, then works', acquire('x', job('b', 200)), Error);
        watch('only waits', acquire('x', job('c')), Error);
      },
      {
        theirs: () => theirAcquire({ maxOccupationTime: 300 }),
        ours: () => ourAcquire({ defaults: { timeout: 300, holdTimeout: 300 } }),
      },
    ),
    both: { a: 0, b: 200, 'only waits': 'rejected at 300' },
    differs: {
      theirs: { 'waits, then works': 'rejected at 300' },
      ours: { 'waits, then works': 'fulfilled at 400' },
    },
  },

  '`maxPending`, which is 1,000 by default': {
    ...alike<{ capped: Acquire; plain: Acquire; refusal: unknown }>(
      ({ capped, plain, refusal }, { job, submit, watch }) => {
        submit('ab', (fn) => capped('x', fn));
        watch('third', capped('x', nothing), refusal);
        capped('y', job('c'));
        plain('x', () => delay(100));
        for (let waiter = 0; waiter < 1000; waiter++) plain('x', nothing);
        watch('waiter 1,001', plain('x', nothing), refusal);
      },
      {
        theirs: () => ({ capped: theirAcquire({ maxPending: 1 }), plain: theirAcquire(), refusal: Error }),
        ours: () => ({ capped: ourAcquire({ maxWaiters: 1 }), plain: ourAcquire(), refusal: OverloadError }),
      },
    ),
    both: { a: 0, b: 100, c: 0, third: 'rejected at 0' },
    differs: { theirs: { 'waiter 1,001': 'rejected at 0' }, ours: { 'waiter 1,001': 'fulfilled at 100' } },
  },

  '`skipQueue: true`': {
    ...alike<{ acquire: Acquire; urgent: object }>(
      ({ acquire, urgent }, { submit }) => {
        submit('ab', (job) => acquire('x', job));
        submit('cd', (job) => acquire('x', job, urgent));
      },
      {
        theirs: () => ({ acquire: theirAcquire(), urgent: { skipQueue: true } }),
        ours: () => ({ acquire: ourAcquire(), urgent: { priority: 1 } }),
      },
    ),
    both: { a: 0, b: 300 },
    differs: { theirs: { d: 100, c: 200 }, ours: { c: 100, d: 200 } },
  },

  '`lock.isBusy(key)`, `lock.isBusy()`': {
    async theirs({ note }) {
      const lock = new AsyncLock();
      await lock.acquire('7', () =>
        note('inside', { own: lock.isBusy('7'), other: lock.isBusy('8'), any: lock.isBusy() }),
      );
      note('after', lock.isBusy());
    },
    async ours({ note }) {
      const locks = new KeyedMutex();
      await locks.withLock('7', () =>
        note('inside', { own: locks.isLocked('7'), other: locks.isLocked('8'), any: locks.size > 0 }),
      );
      note('after', locks.size > 0);
    },
    both: { inside: { own: true, other: false, any: true }, after: false },
  },
};
