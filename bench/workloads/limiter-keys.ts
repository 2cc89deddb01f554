import { setTimeout as delay } from 'node:timers/promises';
import type { LimiterTask, RatedLimiterOptions } from 'unpark';
import { expectEqual, liveHeap, timeGrowth, timePerOperation } from '../harness/measure.js';
import { type Figures, ourFigure, speedup, type Workload } from '../harness/workload.js';

const CAP = 10;
const KEY_CAP = 2;
/** Far more than any contender can start in that time. */
const RATE = { limit: 1e9, interval: 1000 };

type Task = () => Promise<number>;
type Submit = (task: Task, key: string) => Promise<number>;

const namesOf = (count: number): string[] => Array.from({ length: count }, (_, index) => `tenant ${index}`);

/** Submits `size` tasks at once, going round `keys`. Each has one await inside, and must run once. */
async function batch(submit: Submit, size: number, keys: string[]): Promise<void> {
  let started = 0;
  const task: Task = async () => {
    started++;
    await undefined;
    return 1;
  };
  const pending: Promise<number>[] = [];
  for (let i = 0; i < size; i++) pending.push(submit(task, keys[i % keys.length]!));
  await Promise.all(pending);
  expectEqual('tasks started', started, size);
}

const rated = (submit: Submit): Promise<Figures> => timePerOperation(200, () => batch(submit, 200, ['']));

function overKeys(submit: Submit): Promise<Figures> {
  const keys = namesOf(10_000);
  return timePerOperation(keys.length * 3, () => batch(submit, keys.length * 3, keys));
}

/** The same 100,000 tasks wait at once, spread over few keys or over many. */
async function keyGrowth(): Promise<Figures> {
  const limit = (await import('unpark')).createLimiter({
    concurrency: CAP,
    perKey: { concurrency: KEY_CAP },
  });
  const size = 100_000;
  const keys: Record<number, string[]> = { 100: namesOf(100), [size]: namesOf(size) };
  const { ns, growth } = await timeGrowth(100, size, (count) =>
    batch((task, key) => limit.run(task, { key }), size, keys[count]!),
  );
  // `timeGrowth` divides by the keys, and here the number of calls is the same for both.
  return { ns, growth: (growth! * size) / 100 };
}

type UseKey = (key: unknown, task: () => unknown) => Promise<unknown>;

/** One key is used again and again, while few or many others each have a task that does not end. */
async function hotKey(make: () => UseKey): Promise<Figures> {
  const calls = 20_000;
  const never = new Promise(() => {});
  const timeAmong = async (busyKeys: number): Promise<number> => {
    const use = make();
    for (const key of namesOf(busyKeys)) void use(key, () => never);
    const { ns } = await timePerOperation(calls, async () => {
      for (let call = 0; call < calls; call++) await use('hot', () => {});
    });
    return ns;
  };
  const amongFew = await timeAmong(100);
  const ns = await timeAmong(100_000);
  return { ns, growth: ns / amongFew };
}

const PLAN = { concurrency: KEY_CAP, rate: { limit: 5, interval: 200 } };

type PerKey = NonNullable<RatedLimiterOptions['perKey']>;

/** One task for each of 100,000 keys, none of which the limiter has seen before. */
async function newKeys(perKey: PerKey): Promise<Figures> {
  const { createLimiter } = await import('unpark');
  const keys = namesOf(100_000);
  return timePerOperation(keys.length, () => {
    const limit = createLimiter({ concurrency: CAP, perKey });
    return batch((task, key) => limit.run(task, { key }), keys.length, keys);
  });
}

/** Tasks of 5 ms that estimate 400 tokens and use 100, under a budget of 4,000 tokens in 100 ms. */
async function throughBudget(reportsCost: boolean): Promise<Figures> {
  const limit = (await import('unpark')).createLimiter({ rate: { limit: 4000, interval: 100 } });
  const tasks = 200;
  const work = async ({ setCost }: LimiterTask): Promise<void> => {
    await delay(5);
    if (reportsCost) setCost(100);
  };
  const start = performance.now();
  await Promise.all(Array.from({ length: tasks }, () => limit.run(work, { cost: 400 })));
  return { ns: ((performance.now() - start) * 1e6) / tasks };
}

async function heapAfterIdleKeys(perKey: PerKey): Promise<Figures> {
  const limit = (await import('unpark')).createLimiter({ perKey });
  const keyCount = 1_000_000;
  await limit.run(() => {}, { key: 'first' });
  const before = liveHeap();
  const start = performance.now();
  for (let key = 0; key < keyCount; key++) await limit.run(() => {}, { key });
  const ns = ((performance.now() - start) * 1e6) / keyCount;
  await delay(2 * PLAN.rate.interval);
  const mebibytes = (liveHeap() - before) / 2 ** 20;
  // Keeps the limiter reachable while the heap is read.
  expectEqual('tasks left', limit.pendingCount, 0);
  return { ns, mebibytes };
}

export const workloads: Workload[] = [
  {
    id: 'limiter-rate',
    title: 'Limiter at cap 10, with a rate that never binds: batches of 200',
    contenders: {
      async unpark() {
        const limit = (await import('unpark')).createLimiter({ concurrency: CAP, rate: RATE });
        return rated((task) => limit(task));
      },
      async 'p-queue'() {
        const { default: PQueue } = await import('p-queue');
        const queue = new PQueue({ concurrency: CAP, intervalCap: RATE.limit, interval: RATE.interval });
        return rated((task) => queue.add(task));
      },
      async bottleneck() {
        const { default: Bottleneck } = await import('bottleneck');
        const limiter = new Bottleneck({
          maxConcurrent: CAP,
          reservoir: RATE.limit,
          reservoirRefreshAmount: RATE.limit,
          reservoirRefreshInterval: RATE.interval,
        });
        return rated((task) => limiter.schedule(task));
      },
    },
    goals: [speedup(2, ['p-queue']), speedup(20, ['bottleneck'])],
  },
  {
    id: 'limiter-tenants',
    title: 'Limiter at cap 2 for each of 10,000 keys: three tasks each',
    contenders: {
      async unpark() {
        const limit = (await import('unpark')).createLimiter({ perKey: { concurrency: KEY_CAP } });
        return overKeys((task, key) => limit.run(task, { key }));
      },
      async 'bottleneck Group'() {
        const { default: Bottleneck } = await import('bottleneck');
        const group = new Bottleneck.Group({ maxConcurrent: KEY_CAP });
        return overKeys((task, key) => group.key(key).schedule(task));
      },
    },
    goals: [speedup(20)],
  },
  {
    id: 'limiter-tenants-growth',
    title: 'Limiter: 100,000 tasks among 100,000 keys',
    contenders: { unpark: keyGrowth },
    goals: [ourFigure('growth', 'time of a call, × among 100 keys', 3)],
  },
  {
    id: 'limiter-tenants-idle',
    title: 'Limiter: a million keys with a rate, left idle',
    contenders: {
      unpark: () => heapAfterIdleKeys(PLAN),
      'unpark, from a function': () => heapAfterIdleKeys(() => PLAN),
    },
    goals: [
      ourFigure('mebibytes', 'MiB left on the heap', 2),
      {
        label: 'the same with limits from a function',
        value: (results) => results['unpark, from a function']!.mebibytes!,
        atMost: 2,
      },
    ],
  },
  {
    id: 'limiter-plans',
    title: 'Limiter: 100,000 new keys, each with a cap and a rate',
    contenders: { unpark: () => newKeys(() => PLAN), 'unpark, fixed': () => newKeys(PLAN) },
    goals: [
      {
        label: 'time with limits from a function, × fixed ones',
        value: (results) => results.unpark!.ns / results['unpark, fixed']!.ns,
        atMost: 1.5,
      },
    ],
  },
  {
    id: 'limiter-set-cost',
    title: 'Limiter: a token budget, with estimates four times too high',
    contenders: { unpark: () => throughBudget(true), 'unpark, estimates': () => throughBudget(false) },
    goals: [
      {
        label: 'work done with setCost, × without',
        value: (results) => results['unpark, estimates']!.ns / results.unpark!.ns,
        atLeast: 3,
      },
    ],
    mostRounds: 3,
  },
  {
    id: 'limiter-hot-key',
    title: 'One key used again and again, while 100,000 others are busy',
    contenders: {
      async unpark() {
        const { createLimiter } = await import('unpark');
        return hotKey(() => {
          const limit = createLimiter({ perKey: { concurrency: KEY_CAP } });
          return (key, task) => limit.run(task, { key });
        });
      },
      async 'unpark, KeyedMutex'() {
        const { KeyedMutex } = await import('unpark');
        return hotKey(() => {
          const locks = new KeyedMutex();
          return (key, task) => locks.withLock(key, task);
        });
      },
      async 'unpark, SingleFlight'() {
        const { SingleFlight } = await import('unpark');
        return hotKey(() => {
          const flights = new SingleFlight();
          return (key, task) => flights.run(key, task);
        });
      },
    },
    goals: [
      ['unpark', 'limiter'],
      ['unpark, KeyedMutex', 'KeyedMutex'],
      ['unpark, SingleFlight', 'SingleFlight'],
    ].map(([name, title]) => ({
      label: `${title}: time of a call, × among 100 keys`,
      value: (results) => results[name!]!.growth!,
      atMost: 3,
    })),
    mostRounds: 3,
  },
];
