// Locks and queues under the tools around them: the console, Vue, polyfills and a second copy of the package.
import { inspect } from 'node:util';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { AbortController as PolyfillController } from 'abort-controller';
import { reactive } from 'vue';
import { present } from '../../lib/core/present.js';
import * as unpark from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { failureOf, outcomeOf, valueOf } from '../support/outcome.js';

const { BlockingQueue, Exchanger, KeyedMutex, Mutex, ReadWriteLock, ReentrantLock, Semaphore } = unpark;
const { QueuedSynchronizer, select, sleep, StampedLock, TimeoutError, TransferQueue } = unpark;

const name = 'db';
const forever = () => new Promise(() => {});

class Shut extends QueuedSynchronizer {
  protected override state = 3;

  protected override tryAcquire() {
    return false;
  }
}

/** Each makes a primitive that is busy, and gives it with a way to wait for it. */
const busy: Record<string, () => [object, (it: any, options?: object) => Promise<unknown>, object]> = {
  Mutex() {
    const mutex = new Mutex({ name });
    mutex.tryLock();
    return [mutex, (it, o) => it.withLock(forever, o), { isLocked: true, queueLength: 1 }];
  },
  Semaphore: () => [
    new Semaphore(-2, { name }),
    (it, o) => it.withPermit(forever, o),
    { availablePermits: -2, queueLength: 1 },
  ],
  KeyedMutex() {
    const mutex = new KeyedMutex({ name });
    mutex.tryLock('a');
    return [mutex, (it, o) => it.withLocks(['a', 'b'], forever, o), { size: 2, queueLength: 1 }];
  },
  ReadWriteLock() {
    const lock = new ReadWriteLock({ name });
    lock.readLock.tryLock();
    const state = { readLockCount: 1, isWriteLocked: false, queueLength: 1 };
    return [lock, (it, o) => it.writeLock.withLock(forever, o), state];
  },
  StampedLock() {
    const lock = new StampedLock({ name });
    lock.tryWriteLock();
    return [lock, (it, o) => it.read(forever, o), { readLockCount: 0, isWriteLocked: true, queueLength: 1 }];
  },
  ReentrantLock() {
    const lock = new ReentrantLock({ name, explicit: true });
    void lock.withLock(forever);
    return [lock, (it, o) => it.withLock(forever, o), { isLocked: true, queueLength: 1 }];
  },
  Condition() {
    const mutex = new Mutex({ name });
    const guard = mutex.tryLock();
    return [mutex.newCondition(), (it, o) => it.waitFor(guard, () => false, o), { queueLength: 1 }];
  },
  Shut: () => [new Shut({ name }), (it, o) => it.acquire(1, o), { queueLength: 1, state: 3 }],
  BlockingQueue: () => [
    new BlockingQueue({ name, capacity: 1, items: [1] }),
    (it, o) => it.put(2, o),
    { size: 1, capacity: 1, waitingConsumers: 0, waitingProducers: 1, isClosed: false },
  ],
  TransferQueue: () => [
    new TransferQueue({ name, capacity: 2 }),
    (it, o) => select({ item: it.onTake() }, o),
    { size: 0, capacity: 2, waitingConsumers: 1, waitingProducers: 0, isClosed: false },
  ],
  Exchanger: () => [new Exchanger({ name }), (it, o) => it.exchange(1, o), { queueLength: 1 }],
};

afterEach(() => void jest.useRealTimers());

describe.each(Object.entries(busy))('%s', (title, make) => {
  test('shows its name and state to console.log and JSON.stringify', () => {
    const [it, wait, state] = make();
    void wait(it);
    expect(inspect(it)).toBe(`${title} ${inspect({ name, ...state })}`);
    expect(JSON.parse(JSON.stringify(it))).toEqual({ name, ...state });
  });

  test("works inside Vue's reactive()", async () => {
    const [it, wait] = make();
    const store = reactive({ it });
    expect(store.it).toBe(it);
    expect(await failureOf(wait(store.it, { timeout: 0 }))).toMatch(/^TimeoutError/);
  });

  test("rejects with an AbortError for a polyfill's signal, aborted during the wait or before", async () => {
    const [it, wait] = make();
    const controller = new PolyfillController();
    const during = wait(it, { signal: controller.signal });
    controller.abort();
    expect(await failureOf(during)).toBe('AbortError: This operation was aborted');
    const before = await outcomeOf(wait(it, { signal: controller.signal }));
    expect(before.error).toBe((await outcomeOf(during)).error);
  });

  test("has the user's call in the stack of a timeout of 0", async () => {
    const [it, wait] = make();
    const { stackTraceLimit } = Error;
    // Jest raises it. One more than V8's default leaves room for `wait`, which stands for the user's code.
    Error.stackTraceLimit = 11;
    const usersFunction = () => outcomeOf(wait(it, { timeout: 0 }));
    const waited = usersFunction();
    Error.stackTraceLimit = stackTraceLimit;
    expect((await waited).error.stack).toMatch(/^TimeoutError[^]*usersFunction/);
  });

  test('names the async functions that await a wait which times out', async () => {
    jest.useFakeTimers();
    const [it, wait] = make();
    const inner = async () => void (await wait(it, { timeout: 1000 }));
    const outer = async () => void (await inner());
    const waited = track(outer());
    await jest.advanceTimersByTimeAsync(1000);
    expect(waited.error.stack).toMatch(/^TimeoutError: Timed out[^]*inner[^]*outer/);
  });

  test('times out on fake timers that leave performance.now real', async () => {
    jest.useFakeTimers({ doNotFake: ['performance'] });
    const [it, wait] = make();
    const waited = track(wait(it, { timeout: 1000 }));
    await jest.advanceTimersByTimeAsync(999);
    expect(waited.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(waited.error).toBeInstanceOf(TimeoutError);
  });
});

test("a holdTimeout has the user's call in its stack", async () => {
  jest.useFakeTimers();
  const usersFunction = () => track(new Mutex().withLock(forever, { holdTimeout: 5 }));
  const ran = usersFunction();
  await jest.advanceTimersByTimeAsync(5);
  expect(ran.error.stack).toMatch(/^TimeoutError: Held[^]*usersFunction/);
});

test('a guard shows only whether it was released, and releases from inside reactive()', () => {
  const mutex = new Mutex();
  const guard = mutex.tryLock();
  expect([inspect(guard), JSON.stringify(guard)]).toEqual([
    'Guard { released: false }',
    '{"released":false}',
  ]);
  const store = reactive({ guard });
  expect(store.guard).toBe(guard);
  store.guard.release();
  expect([inspect(guard), mutex.isLocked]).toEqual(['Guard { released: true }', false]);
});

test('each side of a read-write lock shows its own mode', () => {
  const { readLock, writeLock } = new ReadWriteLock({ name });
  const shown = () => [readLock, writeLock].map((side) => JSON.parse(JSON.stringify(side)).isLocked);
  const writer = writeLock.tryLock();
  expect(shown()).toEqual([false, true]);
  writer.downgrade();
  expect(shown()).toEqual([true, false]);
  expect(inspect(readLock)).toBe("Lock { name: 'db', mode: 'read', isLocked: true }");
});

test('a clause shows its queue, and is selected from inside reactive()', async () => {
  const queue = new BlockingQueue<number>({ name });
  const clauses = reactive({ put: queue.onPut(1), take: queue.onTake() });
  expect([inspect(clauses.put), inspect(clauses.take)]).toEqual([
    `SelectClause { put: 'BlockingQueue "db"' }`,
    `SelectClause { take: 'BlockingQueue "db"' }`,
  ]);
  expect((await valueOf(select(clauses))).key).toBe('put');
});

test('what present adds is not enumerable, and can be replaced', () => {
  const target: any = {};
  present(target, () => ({ first: 1 }));
  present(target, () => ({ second: 2 }));
  expect([Object.keys(target), inspect(target)]).toEqual([[], 'Object { second: 2 }']);
  target.toJSON = () => 'mine';
  expect(JSON.stringify(target)).toBe('"mine"');
});

test("a polyfill's signal ends a sleep, and gives a guard's signal a reason", async () => {
  const controller = new PolyfillController();
  const signal = controller.signal as AbortSignal;
  const slept = sleep(Infinity, { signal });
  const [early, late] = await Promise.all([new Mutex().lock({ signal }), new Mutex().lock({ signal })]);
  expect(early.signal.aborted).toBe(false);
  controller.abort();
  const { error } = await outcomeOf(slept);
  expect(error.name).toBe('AbortError');
  expect(early.signal.reason).toBe(error);
  expect(late.signal.reason).toBe(error);
});

describe('with a second copy of the package', () => {
  const errorNames = Object.keys(unpark).filter((key) => key.endsWith('Error'));
  let copy: typeof unpark;
  const load = async () => {
    if (!copy) await jest.isolateModulesAsync(async () => void (copy = await import('../../lib/index.js')));
    expect(copy.Mutex).not.toBe(Mutex);
  };

  test('an error is an instance of the class of its name, and of no other', async () => {
    await load();
    for (const made of errorNames) {
      expect(errorNames.filter((key) => new copy[made]() instanceof unpark[key])).toEqual([made]);
    }
  });

  test('select says that a queue is of the other copy, and takes nothing', async () => {
    await load();
    const queue = new copy.BlockingQueue({ items: [1] });
    expect(await failureOf(select({ job: queue.onTake() }))).toBe(
      'TypeError: clause "job" comes from another copy of unpark: use the select of that copy',
    );
    await flush();
    expect(queue.size).toBe(1);
  });
});
