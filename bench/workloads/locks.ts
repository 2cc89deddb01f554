import { setMaxListeners } from 'node:events';
import { expectEqual, liveHeap, timePerOperation } from '../harness/measure.js';
import { type Figures, ourFigure, speedup, type Workload } from '../harness/workload.js';

/** Each process loads one of these, so its two functions are inlined at their call sites. */
interface AnyLock<Token = unknown> {
  acquire(): Token | Promise<Token>;
  release(token: Token): void;
}

const locks: Record<string, () => Promise<AnyLock>> = {
  async unpark() {
    const mutex = new (await import('unpark')).Mutex();
    return { acquire: () => mutex.lock(), release: (guard: import('unpark').Guard) => guard.release() };
  },
  async 'async-mutex'() {
    const mutex = new (await import('async-mutex')).Mutex();
    return { acquire: () => mutex.acquire(), release: (release: () => void) => release() };
  },
  async 'await-lock'() {
    const lock = new (await import('await-lock')).default();
    return { acquire: () => lock.acquireAsync(), release: () => lock.release() };
  },
  async 'async-sema'() {
    const sema = new (await import('async-sema')).Sema(1);
    return { acquire: () => sema.acquire(), release: () => sema.release() };
  },
  async '@henrygd/semaphore'() {
    const semaphore = (await import('@henrygd/semaphore')).getSemaphore();
    return { acquire: () => semaphore.acquire(), release: () => semaphore.release() };
  },
};

const noLock: AnyLock = { acquire: () => Promise.resolve(), release() {} };

function onEveryLock(
  measure: (lock: AnyLock, excludes: boolean) => Promise<Figures>,
): Workload['contenders'] {
  const contenders = Object.entries(locks).map(([name, load]) => [
    name,
    async () => measure(await load(), true),
  ]);
  return { ...Object.fromEntries(contenders), floor: () => measure(noLock, false) };
}

function uncontended(lock: AnyLock): Promise<Figures> {
  const times = 10_000;
  return timePerOperation(times, async () => {
    let entered = 0;
    for (let i = 0; i < times; i++) {
      const token = await lock.acquire();
      entered++;
      lock.release(token);
    }
    expectEqual('entries', entered, times);
  });
}

/** A read and a write with an await between them, which loses updates unless the lock excludes. */
function contend(lock: AnyLock, excludes: boolean, tasks: number, turns: number): Promise<Figures> {
  return timePerOperation(tasks * turns, async () => {
    let counter = 0;
    const task = async (): Promise<void> => {
      for (let turn = 0; turn < turns; turn++) {
        const token = await lock.acquire();
        const seen = counter;
        await undefined;
        counter = (excludes ? seen : counter) + 1;
        lock.release(token);
      }
    };
    await Promise.all(Array.from({ length: tasks }, task));
    expectEqual('counter', counter, tasks * turns);
  });
}

/** The heap that a queued call keeps alive, its promise included. */
async function bytesPerWaiter(lock: AnyLock, waiters: number): Promise<number> {
  const first = await lock.acquire();
  const queued = new Array<unknown>(waiters).fill(undefined);
  const before = liveHeap();
  for (let i = 0; i < waiters; i++) queued[i] = lock.acquire();
  const bytes = (liveHeap() - before) / waiters;
  lock.release(first);
  for (const acquired of queued) lock.release(await acquired);
  return bytes;
}

type WithLock = (task: () => Promise<void>) => Promise<unknown>;

const LONG_TIMEOUT = 30_000;

/** 100 tasks take one lock 20 times each, with a read, an await and a write inside. */
function contendInCallbacks(withLock: WithLock): Promise<Figures> {
  const [tasks, turns] = [100, 20];
  return timePerOperation(tasks * turns, async () => {
    let counter = 0;
    const section = async (): Promise<void> => {
      const seen = counter;
      await undefined;
      counter = seen + 1;
    };
    const task = async (): Promise<void> => {
      for (let turn = 0; turn < turns; turn++) await withLock(section);
    };
    await Promise.all(Array.from({ length: tasks }, task));
    expectEqual('counter', counter, tasks * turns);
  });
}

type WithKey = (key: string, task: () => Promise<void>) => Promise<void>;

function keyed(withKey: WithKey, excludes: boolean = true): Promise<Figures> {
  const keys = Array.from({ length: 250 }, (_, index) => `key-${index}`);
  const tasks = 1000;
  return timePerOperation(tasks, async () => {
    const counters = new Array<number>(keys.length).fill(0);
    const done: Promise<void>[] = [];
    for (let i = 0; i < tasks; i++) {
      const slot = i % keys.length;
      done.push(
        withKey(keys[slot]!, async () => {
          const seen = counters[slot]!;
          await undefined;
          counters[slot] = (excludes ? seen : counters[slot]!) + 1;
        }),
      );
    }
    await Promise.all(done);
    expectEqual(
      'updates',
      counters.reduce((sum, count) => sum + count),
      tasks,
    );
  });
}

type Submit = (task: () => Promise<void>, signal?: AbortSignal) => Promise<unknown>;

function massAbort(submit: Submit): Promise<Figures> {
  const waiters = 5000;
  return timePerOperation(waiters, async () => {
    let unblock = (): void => {};
    const blocked = new Promise<void>((resolve) => (unblock = resolve));
    const holder = submit(() => blocked);
    const controller = new AbortController();
    // A peer that adds a listener for each waiter would otherwise print a warning.
    setMaxListeners(0, controller.signal);
    const queued = Array.from({ length: waiters }, () => submit(async () => {}, controller.signal));
    controller.abort();
    unblock();
    const outcomes = await Promise.allSettled(queued);
    await holder;
    expectEqual('rejections', outcomes.filter(({ status }) => status === 'rejected').length, waiters);
  });
}

export const workloads: Workload[] = [
  {
    id: 'lock-uncontended',
    title: 'Lock and release, uncontended',
    contenders: onEveryLock(uncontended),
    goals: [speedup(0.8)],
  },
  {
    id: 'lock-contended',
    title: '100 tasks contending, one await inside',
    contenders: onEveryLock((lock, excludes) => contend(lock, excludes, 100, 100)),
    goals: [speedup(1)],
  },
  {
    id: 'lock-timed',
    title: '100 tasks contending, each with a timeout',
    contenders: {
      async unpark() {
        const mutex = new (await import('unpark')).Mutex();
        return contendInCallbacks((task) => mutex.withLock(task, { timeout: LONG_TIMEOUT }));
      },
      async 'unpark, no timeout'() {
        const mutex = new (await import('unpark')).Mutex();
        return contendInCallbacks((task) => mutex.withLock(task));
      },
      async 'async-mutex'() {
        const { Mutex, withTimeout } = await import('async-mutex');
        const mutex = withTimeout(new Mutex(), LONG_TIMEOUT);
        return contendInCallbacks((task) => mutex.runExclusive(task));
      },
      async 'async-lock'() {
        const lock = new (await import('async-lock')).default({ timeout: LONG_TIMEOUT });
        return contendInCallbacks((task) => lock.acquire('key', task));
      },
    },
    goals: [
      speedup(1.2),
      {
        label: 'ns that the timeout adds to a wait',
        value: (results) => results.unpark!.ns - results['unpark, no timeout']!.ns,
        atMost: 1000,
      },
    ],
  },
  {
    id: 'lock-crowd',
    title: '30,000 waiters at once',
    contenders: onEveryLock(async (lock, excludes) => ({
      ...(await contend(lock, excludes, 30_000, 1)),
      bytes: await bytesPerWaiter(lock, 30_000),
    })),
    goals: [speedup(0.9), ourFigure('bytes', 'bytes a waiter', 260)],
  },
  {
    id: 'lock-keyed',
    title: 'Keyed lock: 1,000 tasks over 250 keys',
    contenders: {
      async unpark() {
        const mutex = new (await import('unpark')).KeyedMutex<string>();
        return keyed((key, task) => mutex.withLock(key, task));
      },
      async 'async-lock'() {
        const lock = new (await import('async-lock')).default();
        return keyed((key, task) => lock.acquire(key, task));
      },
      floor: () => keyed(async (_key, task) => await task(), false),
    },
    goals: [speedup(1.3)],
  },
  {
    id: 'lock-abort',
    title: '5,000 waiters aborted by one signal',
    contenders: {
      async unpark() {
        const mutex = new (await import('unpark')).Mutex();
        return massAbort((task, signal) => mutex.withLock(task, { signal }));
      },
      async 'p-queue'() {
        const queue = new (await import('p-queue')).default({ concurrency: 1 });
        return massAbort((task, signal) => queue.add(task, { signal }));
      },
    },
    goals: [speedup(10)],
  },
];
