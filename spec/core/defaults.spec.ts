// The option `defaults` and the method `whenIdle`, on each local class that has them.
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { createLimiter, KeyedMutex, Mutex, Semaphore, sleep } from '../../lib/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';
import { advance } from '../support/time.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

type Run = (it: any, fn: () => unknown, options?: object) => Promise<unknown>;
type Acquire = (it: any, options?: object) => Promise<{ release(): void }>;

const limiter = (options?: object) => createLimiter(1, options);
const kinds: [string, (options?: any) => any, Run, Acquire?][] = [
  ['Mutex', (o) => new Mutex(o), (it, fn, o) => it.withLock(fn, o), (it, o) => it.lock(o)],
  [
    'KeyedMutex',
    (o) => new KeyedMutex(o),
    (it, fn, o) => it.withLock('k', fn, o),
    (it, o) => it.lock('k', o),
  ],
  [
    'KeyedMutex with several keys',
    (o) => new KeyedMutex(o),
    (it, fn, o) => it.withLocks(['a', 'b'], fn, o),
    (it, o) => it.lockAll(['a', 'b'], o),
  ],
  ['Semaphore', (o) => new Semaphore(1, o), (it, fn, o) => it.withPermit(fn, o), (it, o) => it.acquire(o)],
  ['Limiter', limiter, (it, fn, o) => it.run(fn, o)],
  ['Limiter through wrap', limiter, (it, fn, o) => it.wrap(fn, o)()],
];
const summaryOf = ({ state, error }: any) => (error ? `${error.name} ${error.phase}` : state);

describe.each(kinds)('%s', (_, make, run, acquire) => {
  test("a default timeout applies to each call that gives none, and a call's own goes first", async () => {
    const it = make({ defaults: { timeout: 10 } });
    void run(it, () => sleep(50));
    const given = [
      undefined,
      { priority: 1 },
      { timeout: undefined },
      { timeout: Infinity },
      { timeout: 60 },
    ];
    const outcomes = given.map((options) => track(run(it, () => {}, options)));
    await advance(60);
    expect(outcomes.map(summaryOf)).toEqual([
      ...Array(3).fill('TimeoutError wait'),
      'fulfilled',
      'fulfilled',
    ]);
  });

  test('a default holdTimeout applies to callbacks, and Infinity lifts it', async () => {
    const it = make({ defaults: { holdTimeout: 10 } });
    const outcomes = [undefined, { holdTimeout: Infinity }].map((o) => track(run(it, () => sleep(20), o)));
    await advance(40);
    expect(outcomes.map(summaryOf)).toEqual(['TimeoutError hold', 'fulfilled']);
  });

  if (acquire) {
    test('a guard gets the default timeout, and no holdTimeout', async () => {
      const it = make({ defaults: { timeout: 20, holdTimeout: 10 } });
      const guard: any = await acquire(it);
      const second = track(acquire(it));
      await advance(20);
      expect({ second: summaryOf(second), isAborted: guard.signal.aborted }).toEqual({
        second: 'TimeoutError wait',
        isAborted: false,
      });
    });
  }

  test('defaults keep inherited options, and hide no bad ones', async () => {
    const it = make({ defaults: { timeout: 10 } });
    await expect(run(it, String, Object.create({ signal: AbortSignal.abort('stop') }))).rejects.toBe('stop');
    await expect(run(it, String, { timeout: null })).rejects.toThrow('timeout must be a number, got null');
    await expect((async () => run(it, String, 5 as any))()).rejects.toThrow(
      /options must be an options object.*got 5/,
    );
  });

  test.each<[unknown, string]>([
    [5, 'defaults must be an object, got 5'],
    [{ timeout: '5' }, 'defaults.timeout must be a number, got "5"'],
    [{ holdTimeout: -1 }, 'defaults.holdTimeout must be at least 0, got -1'],
  ])('the constructor refuses the defaults %j', (defaults, message) => {
    expect(() => make({ defaults })).toThrow(message);
  });

  test('whenIdle waits for the holder and the waiters, takes nothing, and has no default timeout', async () => {
    const it = make({ defaults: { timeout: 500 } });
    await it.whenIdle({ timeout: 0 });
    void run(it, () => sleep(400));
    const idle = track(it.whenIdle());
    void run(it, () => sleep(400));
    await advance(799);
    expect({ idle: idle.state, queueLength: it.queueLength }).toEqual({ idle: 'pending', queueLength: 0 });
    await advance(1);
    expect(idle.state).toBe('fulfilled');
  });

  test('whenIdle outlasts cancelWaiters and maxWaiters, and ends on its own signal or timeout', async () => {
    const it = make({ maxWaiters: 0 });
    const end = deferred();
    const controller = new AbortController();
    void run(it, () => end.promise);
    const waits = [undefined, { timeout: 5 }, { signal: controller.signal }].map((o) =>
      track(it.whenIdle(o)),
    );
    it.cancelWaiters();
    controller.abort();
    await advance(5);
    end.resolve();
    await flush();
    expect({
      outcomes: waits.map(({ state, error }) => error?.name ?? state),
      listeners: listenerCount(controller.signal),
    }).toEqual({ outcomes: ['fulfilled', 'TimeoutError', 'AbortError'], listeners: 0 });
  });
});

test.each<[string, (limit: any, fn: () => unknown) => Promise<unknown>]>([
  ['limit(fn)', (limit, fn) => limit(fn)],
  ['map', (limit, fn) => limit.map([1], fn)],
  ['stream', (limit, fn) => limit.stream([1], fn).next()],
])("a limiter's defaults apply to %s", async (_, use) => {
  const busy = limiter({ defaults: { timeout: 10 } });
  void busy(() => sleep(50));
  const outcomes = [use(busy, String), use(limiter({ defaults: { holdTimeout: 10 } }), () => sleep(50))].map(
    track,
  );
  await advance(50);
  expect(outcomes.map(summaryOf)).toEqual(['TimeoutError wait', 'TimeoutError hold']);
});

test("a Condition's wait gets no default timeout", async () => {
  const mutex = new Mutex({ defaults: { timeout: 10 } });
  const waited = track(mutex.newCondition().wait(await mutex.lock()));
  await advance(100);
  expect(waited.state).toBe('pending');
});

test('a Semaphore is idle when its last waiter has left, though it has no permits', async () => {
  const semaphore = new Semaphore(0);
  track(semaphore.acquire({ timeout: 10 }));
  const idle = track(semaphore.whenIdle());
  await advance(9);
  expect(idle.state).toBe('pending');
  await advance(1);
  expect(idle.state).toBe('fulfilled');
});

test("a timeout in a constructor's own options is ignored, with one warning that names defaults", async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  const options: object = { timeout: 1 };
  const [mutex] = [new Mutex(options), new Mutex(options), limiter(options)];
  void mutex.withLock(() => sleep(10));
  const second = track(mutex.withLock(String));
  await advance(10);
  expect({ second: second.state, warnings: warn.mock.calls.flat() }).toEqual({
    second: 'fulfilled',
    warnings: ['Mutex', 'Limiter'].map(
      (kind) =>
        `unpark: ${kind} ignores the option "timeout". For every call to have it, write defaults: { timeout }`,
    ),
  });
});

test('an array given to a KeyedMutex is one key, and the first gets a warning that names withLocks', async () => {
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  const locks = new KeyedMutex();
  await locks.withLocks([['a'], ['b']], String);
  expect(warn).not.toHaveBeenCalled();
  await Promise.all([locks.lock(['a']), locks.lock(['a'])]);
  expect({ size: locks.size, warnings: warn.mock.calls }).toEqual({
    size: 2,
    warnings: [[expect.stringContaining('withLocks')]],
  });
});
