// The channel `unpark:reject`.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { enableDiagnostics, enableMetrics } from '../../lib/diagnostics/index.js';
import * as unpark from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance } from '../support/time.js';

const { createLimiter, Mutex, RateLimiter, Semaphore, sleep, TimeoutError } = unpark;

let events: any[];
const record = (event: unknown) => events.push(event);

beforeEach(() => {
  events = [];
  jest.useFakeTimers();
  subscribe('unpark:reject', record);
});
afterEach(() => {
  unsubscribe('unpark:reject', record);
  jest.useRealTimers();
});

type Blocked = { wait(options?: object): Promise<unknown>; cancel?(reason: unknown): void };
const blocked = (it: any, wait: Blocked['wait']): Blocked => ({ wait, cancel: it.cancelWaiters?.bind(it) });
const forever = () => sleep(Infinity);

function limiterWith(options: object, key?: string) {
  const limit = createLimiter(options as any);
  void limit.run(forever, { key });
  return blocked(limit, (o) => limit.run(String, { ...o, key }));
}

/** Each is made with the given options, and is such that the next call must wait. */
const withMaxWaiters: [title: string, kind: string, make: (options: any) => Blocked][] = [
  ['a Mutex', 'Mutex', (o, it = new Mutex(o)) => (it.tryLock(), blocked(it, (o) => it.withLock(String, o)))],
  [
    'a key',
    'KeyedMutex',
    (o, it = new unpark.KeyedMutex(o)) => (it.tryLock(1), blocked(it, (o) => it.lock(1, o))),
  ],
  [
    'several keys',
    'KeyedMutex',
    (o, it = new unpark.KeyedMutex(o)) => (
      void it.lockAll([1, 2]),
      blocked(it, (o) => it.lockAll([1, 2], o))
    ),
  ],
  ['a Semaphore', 'Semaphore', (o, it = new Semaphore(0, o)) => blocked(it, (o) => it.acquire(o))],
  [
    'a write lock',
    'ReadWriteLock',
    (o, it = new unpark.ReadWriteLock(o)) => (
      it.readLock.tryLock(),
      blocked(it, (o) => it.writeLock.lock(o))
    ),
  ],
  [
    'a RateLimiter',
    'RateLimiter',
    (o, it = new RateLimiter({ ...o, limit: 1, interval: 1e6 })) => (
      it.tryAcquire(),
      blocked(it, (o) => it.acquire(o))
    ),
  ],
  ['a cap', 'Limiter', (o) => limiterWith({ ...o, concurrency: 1 })],
  ["a key's cap", 'Limiter', (o) => limiterWith({ ...o, perKey: { concurrency: 1 } }, 'a')],
  ["a limiter's semaphore", 'Limiter', (o) => limiterWith({ ...o, semaphore: new Semaphore(1) })],
  [
    "a limiter's source",
    'Limiter',
    (o) => limiterWith({ ...o, rate: new RateLimiter({ limit: 1, interval: 1e6 }) }),
  ],
];
const others: typeof withMaxWaiters = [
  ['a latch', 'CountDownLatch', (o, it = new unpark.CountDownLatch(1, o)) => blocked(it, (o) => it.wait(o))],
  ['a queue', 'BlockingQueue', (o, it = new unpark.BlockingQueue(o)) => blocked(it, (o) => it.take(o))],
];

describe.each([
  ['metrics', enableMetrics],
  ['diagnostics', enableDiagnostics],
])('with %s on', (_, enable) => {
  let enabled: { dispose(): void };
  beforeEach(() => void (enabled = enable()));
  afterEach(() => enabled.dispose());

  test.each([...withMaxWaiters, ...others])(
    'each failed wait for %s is published once',
    async (_, kind, make) => {
      const { wait } = make({ name: 'db' });
      await flush();
      const controller = new AbortController();
      for (const options of [{ signal: AbortSignal.abort() }, { timeout: 0 }]) {
        track(wait(options));
        await flush();
      }
      track(wait({ timeout: 10 }));
      track(wait({ signal: controller.signal }));
      await advance(25);
      controller.abort(new TimeoutError());
      await flush();
      expect(events).toEqual([
        { kind, name: 'db', waitTime: 0, reason: 'abort' },
        { kind, name: 'db', waitTime: 0, reason: 'timeout' },
        { kind, name: 'db', waitTime: 10, reason: 'timeout' },
        { kind, name: 'db', waitTime: 25, reason: 'abort' },
      ]);
    },
  );

  test.each(withMaxWaiters)(
    '%s publishes an overload, and cancelWaiters as an abort',
    async (_, kind, make) => {
      const { wait, cancel } = make({ name: 'db', maxWaiters: 1 });
      await flush();
      track(wait());
      const refused = track(wait());
      await advance(5);
      cancel!(refused.error);
      await flush();
      expect(events).toEqual([
        { kind, name: 'db', waitTime: 0, reason: 'overload' },
        { kind, name: 'db', waitTime: 5, reason: 'abort' },
      ]);
    },
  );

  test('nothing is published for holdTimeout, try, whenIdle, a bad argument, a failed task or no name', async () => {
    const [mutex, unnamed] = [new Mutex({ name: 'db' }), new Semaphore(0)];
    track(mutex.withLock(() => sleep(20), { holdTimeout: 5 }));
    mutex.tryLock();
    track(mutex.whenIdle({ timeout: 5 }));
    track(mutex.lock({ timeout: NaN }));
    track(createLimiter(1, { name: 'jobs' }).run(() => Promise.reject(new TimeoutError())));
    track(unnamed.acquire({ timeout: 5 }));
    await advance(20);
    expect(events).toEqual([]);
  });

  test("a Condition's timeout is published once, though the wait then takes its lock back", async () => {
    const mutex = new Mutex({ name: 'db' });
    track(mutex.newCondition().wait(await mutex.lock(), { timeout: 10 }));
    void mutex.withLock(() => sleep(20));
    await advance(20);
    expect(events).toEqual([{ kind: 'Condition', name: 'db', waitTime: 10, reason: 'timeout' }]);
  });
});

test('nothing is published while metrics are off', async () => {
  track(new Semaphore(0, { name: 'db' }).acquire({ timeout: 5 }));
  await advance(5);
  expect(events).toEqual([]);
});
