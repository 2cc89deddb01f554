import Bottleneck from 'bottleneck';
import { Redis } from 'ioredis';
import pRetry, { AbortError } from 'p-retry';
import { startRedisServer } from '../../examples/redis-bank/redis-server.js';
import {
  BlockingQueue,
  CancellationError,
  CompletableFuture,
  createLimiter,
  OverloadError,
  RateLimiter,
  Semaphore,
  TimeoutError,
} from '../../lib/index.js';
import { RedisRateLimiter, RedisSemaphore } from '../../lib/redis/index.js';
import { bottleneckOnRedis } from '../comparison/packages.js';
import { alike, delay, fromPage, type Mappings, nothing, type Trial } from './trial.js';

type Job = () => Promise<unknown>;
type Schedule = (job: Job) => Promise<unknown>;

const { BottleneckError } = Bottleneck;
const twoASecond = { reservoir: 2, reservoirRefreshAmount: 2, reservoirRefreshInterval: 1000 };

function scheduleOn(
  options: Bottleneck.ConstructorOptions,
  jobOptions: Bottleneck.JobOptions = {},
): Schedule {
  const limiter = new Bottleneck(options);
  return (job) => limiter.schedule(jobOptions, job);
}

/** Two limiters stand for two processes. Each pair shares a cap of 1, or one start in 200 ms. */
async function acrossProcesses(
  { note }: Trial,
  create: (client: Redis, limit: 'cap' | 'rate', closers: (() => unknown)[]) => Schedule,
) {
  const server = await startRedisServer();
  const client = new Redis(server.port, '127.0.0.1');
  const closers: (() => unknown)[] = [];
  try {
    let running = 0;
    let most = 0;
    async function work() {
      running++;
      most = Math.max(most, running);
      await delay(100);
      running--;
    }
    const capped = [create(client, 'cap', closers), create(client, 'cap', closers)];
    await Promise.all(capped.map((schedule) => schedule(work)));
    note('most at once', most);

    const paced = [create(client, 'rate', closers), create(client, 'rate', closers)];
    const start = performance.now();
    await Promise.all(paced.map((schedule) => schedule(async () => {})));
    note('the second start waited', performance.now() - start >= 190);
  } finally {
    for (const close of closers) await close();
    await client.quit();
    await server.stop();
  }
}

export const bottleneck: Mappings = {
  '`new Bottleneck({ maxConcurrent })`': {
    ...alike<(maxConcurrent: number | null) => Schedule>(
      (create, { submit }) => {
        submit('abc', create(2));
        submit('xy', create(null));
      },
      {
        theirs: () => (maxConcurrent) => scheduleOn({ maxConcurrent }),
        ours: () => (maxConcurrent) => createLimiter({ concurrency: maxConcurrent ?? Infinity }),
      },
    ),
    both: { a: 0, b: 0, c: 100, x: 0, y: 0 },
  },

  '`minTime: ms`': {
    ...alike<(ms: number) => Schedule>(
      (create, { submit }) => {
        submit('abc', create(300));
        submit('xy', create(0));
      },
      {
        theirs: () => (minTime) => scheduleOn({ minTime }),
        ours: () => (ms) =>
          createLimiter({ concurrency: Infinity, rate: ms > 0 ? { limit: 1, interval: ms } : undefined }),
      },
    ),
    both: { a: 0, b: 300, c: 600, x: 0, y: 0 },
  },

  '`reservoirRefreshAmount`, `reservoirRefreshInterval`': {
    theirs: ({ aroundAnEdge }) => aroundAnEdge(scheduleOn(twoASecond)),
    ours: ({ aroundAnEdge }) => aroundAnEdge(createLimiter({ rate: { limit: 2, interval: 1000 } })),
    both: { a: 0, b: 900, c: 1100 },
    differs: { theirs: { d: 1100 }, ours: { d: 1900 } },
  },

  'A refreshed reservoir and `minTime` together': {
    theirs: ({ submit }) => submit('abcd', scheduleOn({ ...twoASecond, minTime: 200 })),
    ours: ({ submit }) =>
      submit(
        'abcd',
        createLimiter({
          rate: [
            { limit: 2, interval: 1000 },
            { limit: 1, interval: 200 },
          ],
        }),
      ),
    both: { a: 0, b: 200, c: 1000, d: 1200 },
  },

  '`reservoirIncreaseAmount`, `reservoirIncreaseInterval`': {
    ...alike<Schedule>(
      async (schedule, { submit }) => {
        submit('ab', schedule);
        await delay(3100);
        submit('cd', schedule);
      },
      {
        theirs: () =>
          scheduleOn({ reservoir: 1, reservoirIncreaseAmount: 1, reservoirIncreaseInterval: 1000 }),
        ours: () => createLimiter({ rate: { limit: 1, interval: 1000 } }),
      },
    ),
    both: { a: 0, b: 1000, c: 3100 },
    differs: { theirs: { d: 3100 }, ours: { d: 4100 } },
  },

  '`reservoir: n` alone, `incrementReservoir(n)`': {
    async theirs({ submit }) {
      const limiter = new Bottleneck({ reservoir: 2 });
      submit('abcd', (job) => limiter.schedule(job));
      await delay(500);
      await limiter.incrementReservoir(1);
    },
    async ours({ submit }) {
      const permits = new Semaphore(2);
      submit('abcd', createLimiter({ rate: permits }));
      await delay(500);
      permits.addPermits(1);
    },
    both: { a: 0, b: 0, c: 500 },
  },

  '`limiter.schedule(fn, ...args)`': {
    theirs: async ({ note }) => note('sum', await new Bottleneck().schedule(async (a, b) => a + b, 1, 2)),
    ours: async ({ note }) => note('sum', await createLimiter(Infinity)(async (a, b) => a + b, 1, 2)),
    both: { sum: 3 },
  },

  '`limiter.wrap(fn)`': {
    ...alike<{ wrap(fn: any): any }>(
      (limiter, { job }) => {
        function send(this: { prefix: string }, name: string) {
          return job(this.prefix + name)();
        }
        // Wrapped anew for each call, which must not give each call a cap of its own.
        for (const name of 'ab') limiter.wrap(send).call({ prefix: 'to ' }, name);
      },
      { theirs: () => new Bottleneck({ maxConcurrent: 1 }), ours: () => createLimiter(1) },
    ),
    both: { 'to a': 0, 'to b': 100 },
  },

  '`weight`': {
    theirs({ submit }) {
      const fourASecond = { reservoir: 4, reservoirRefreshAmount: 4, reservoirRefreshInterval: 1000 };
      submit('abc', scheduleOn({ maxConcurrent: 3, ...fourASecond }, { weight: 2 }));
      submit('xyz', scheduleOn({ minTime: 200, ...fourASecond }, { weight: 2 }));
    },
    ours({ submit }) {
      const rate = { limit: 4, interval: 1000 };
      const capped = createLimiter({ concurrency: 3, rate });
      submit('abc', (job) => capped.run(job, { weight: 2, cost: 2 }));
      const spaced = createLimiter({ rate: [rate, { limit: 1, interval: 200 }] });
      submit('xyz', (job) => spaced.run(job, { weight: 2, cost: [2, 1] }));
    },
    both: { a: 0, b: 100, c: 1000, x: 0, y: 200, z: 1000 },
  },

  '`priority: p`': {
    ...alike<(job: Job, p?: number) => unknown>(
      async (schedule, { job }) => {
        schedule(job('a', 200));
        await delay(100);
        schedule(job('low'), 9);
        schedule(job('plain'));
        schedule(job('high'), 0);
      },
      {
        theirs() {
          const limiter = new Bottleneck({ maxConcurrent: 1 });
          return (job, p) => limiter.schedule(p === undefined ? {} : { priority: p }, job);
        },
        ours() {
          const limit = createLimiter(1);
          return (job, p) => limit.run(job, p === undefined ? {} : { priority: 5 - p });
        },
      },
    ),
    both: { a: 0, high: 200, plain: 300, low: 400 },
  },

  '`expiration`': {
    theirs({ job, watch }) {
      const schedule = scheduleOn({ maxConcurrent: 1 }, { expiration: 200 });
      watch('slow', schedule(job('a', 500)), BottleneckError);
      schedule(job('b'));
    },
    ours({ job, watch }) {
      const limit = createLimiter(1);
      watch('slow', limit.run(job('a', 500), { holdTimeout: 200 }), TimeoutError);
      limit.run(job('b'), { holdTimeout: 200 });
    },
    both: { a: 0, slow: 'rejected at 200' },
    differs: { theirs: { b: 200 }, ours: { b: 500 } },
  },

  '`expiration`, for a job that can hang': {
    theirs({ job, watch }) {
      const schedule = scheduleOn({ maxConcurrent: 1 }, { expiration: 200 });
      watch('hung', schedule(job('a', Infinity)), BottleneckError);
      schedule(job('b'));
    },
    ours({ job, watch }) {
      const { runOrAbandon } = fromPage(['runOrAbandon'], { limit: createLimiter(1), CompletableFuture });
      watch('hung', runOrAbandon!(job('a', Infinity), 200), TimeoutError);
      runOrAbandon!(job('b'), 200);
    },
    both: { a: 0, hung: 'rejected at 200', b: 200 },
  },

  '`highWater` with the strategy `OVERFLOW`': {
    theirs({ job, submit, watch }) {
      const schedule = scheduleOn({ maxConcurrent: 1, highWater: 1, strategy: Bottleneck.strategy.OVERFLOW });
      submit('ab', schedule);
      watch('third', schedule(job('c')), BottleneckError);
    },
    ours({ job, submit, watch }) {
      const limit = createLimiter({ concurrency: 1, maxWaiters: 1 });
      submit('ab', limit);
      watch('third', limit(job('c')), OverloadError);
    },
    both: { a: 0, b: 100, third: 'rejected at 0' },
  },

  '`highWater` with the default strategy, `LEAK`': {
    ...alike<Schedule>((schedule, { submit }) => submit('abc', (job) => schedule(job).catch(nothing)), {
      theirs: () => scheduleOn({ maxConcurrent: 1, highWater: 1 }),
      ours: () => createLimiter({ concurrency: 1, maxWaiters: 1 }),
    }),
    both: { a: 0 },
    differs: { theirs: { c: 100 }, ours: { b: 100 } },
  },

  '`new Bottleneck.Group(options)`, `group.key(id)`': {
    ...alike<(id: any, job: Job) => unknown>(
      (schedule, { job }) =>
        Object.entries({ a: 7, b: '7', c: 8 }).map(([name, id]) => schedule(id, job(name))),
      {
        theirs() {
          const group = new Bottleneck.Group({ maxConcurrent: 1, minTime: 300 });
          return (id, job) => group.key(id).schedule(job);
        },
        ours() {
          const limit = createLimiter({ perKey: { concurrency: 1, rate: { limit: 1, interval: 300 } } });
          return (id, job) => limit.run(job, { key: String(id) });
        },
      },
    ),
    both: { a: 0, b: 300, c: 0 },
  },

  'A group whose limiters `chain` to one more': {
    ...alike<(key: string, job: Job) => unknown>(
      (schedule, { job }) =>
        Object.entries({ a: 'x', b: 'x', c: 'y', d: 'z' }).map(([name, key]) => schedule(key, job(name))),
      {
        theirs() {
          const [group, total] = [
            new Bottleneck.Group({ maxConcurrent: 1 }),
            new Bottleneck({ maxConcurrent: 2 }),
          ];
          group.on('created', (limiter) => limiter.chain(total));
          return (key, job) => group.key(key).schedule(job);
        },
        ours() {
          const limit = createLimiter({ concurrency: 2, perKey: { concurrency: 1 } });
          return (key, job) => limit.run(job, { key });
        },
      },
    ),
    both: { a: 0, c: 0, b: 100, d: 100 },
  },

  '`updateSettings({ maxConcurrent })`': {
    async theirs({ submit }) {
      const limiter = new Bottleneck({ maxConcurrent: 1 });
      submit('abc', (job) => limiter.schedule(job), 300);
      await delay(100);
      limiter.updateSettings({ maxConcurrent: 2 });
    },
    async ours({ submit }) {
      const limit = createLimiter(1);
      submit('abc', limit, 300);
      await delay(100);
      limit.concurrency = 2;
    },
    both: { a: 0, b: 100, c: 300 },
  },

  '`updateSettings({ minTime })`': {
    async theirs({ submit }) {
      const limiter = new Bottleneck({ minTime: 200 });
      submit('a', (job) => limiter.schedule(job));
      await delay(100);
      await limiter.updateSettings({ minTime: 500 });
      submit('bc', (job) => limiter.schedule(job));
    },
    async ours({ submit }) {
      const rate = new RateLimiter({ limit: 1, interval: 200 });
      const limit = createLimiter({ rate });
      submit('a', limit);
      await delay(100);
      rate.configure({ interval: 500 });
      submit('bc', limit);
    },
    both: { a: 0 },
    differs: { theirs: { b: 200, c: 700 }, ours: { b: 500, c: 1000 } },
  },

  '`group.key(id).updateSettings(options)`': {
    async theirs({ submit }) {
      const group = new Bottleneck.Group({ maxConcurrent: 1 });
      submit('ab', (job) => group.key('upgraded').schedule(job), 300);
      submit('xy', (job) => group.key('other').schedule(job), 300);
      await delay(100);
      group.key('upgraded').updateSettings({ maxConcurrent: 2 });
    },
    async ours({ submit }) {
      const caps = new Map<string, number>();
      const limit = createLimiter({ perKey: (key) => ({ concurrency: caps.get(key) ?? 1 }) });
      submit('ab', (job) => limit.run(job, { key: 'upgraded' }), 300);
      submit('xy', (job) => limit.run(job, { key: 'other' }), 300);
      await delay(100);
      caps.set('upgraded', 2);
      limit.refresh('upgraded');
    },
    both: { a: 0, b: 100, x: 0, y: 300 },
  },

  '`queued()`, `running()`': {
    async theirs({ submit, note }) {
      const limiter = new Bottleneck({ maxConcurrent: 2 });
      submit('ab', (job) => limiter.schedule({ weight: 2 }, job), 200);
      await delay(100);
      note('queued', limiter.queued());
      note('running', await limiter.running());
    },
    async ours({ submit, note }) {
      const limit = createLimiter(2);
      submit('ab', (job) => limit.run(job, { weight: 2 }), 200);
      await delay(100);
      note('queued', limit.pendingCount);
      note('running', limit.activeCount);
    },
    both: { a: 0, b: 200, queued: 1 },
    differs: { theirs: { running: 2 }, ours: { running: 1 } },
  },

  '`stop()`': {
    ...alike<{ schedule: Schedule; stop(): Promise<void> }>(
      async ({ schedule, stop }, { job, watch }) => {
        const queuesAnother = () => delay(200).then(() => watch('later', schedule(job('b')), Error));
        watch('running', schedule(queuesAnother));
        watch('queued', schedule(job('a')), Error);
        await delay(100);
        watch('stop', stop());
      },
      {
        theirs() {
          const limiter = new Bottleneck({ maxConcurrent: 1 });
          return { schedule: (job) => limiter.schedule(job), stop: () => limiter.stop() };
        },
        ours: () =>
          fromPage(['schedule', 'stop'], { limit: createLimiter(1), stopping: new AbortController() }) as any,
      },
    ),
    both: {
      running: 'fulfilled at 200',
      queued: 'rejected at 100',
      later: 'rejected at 200',
      stop: 'fulfilled at 200',
    },
  },

  '`stop({ dropWaitingJobs: false })`': {
    async theirs({ submit, watch }) {
      const limiter = new Bottleneck({ maxConcurrent: 1 });
      submit('ab', (job) => limiter.schedule(job), 200);
      await delay(100);
      watch('stop', limiter.stop({ dropWaitingJobs: false }));
      watch(
        'later',
        limiter.schedule(async () => {}),
        BottleneckError,
      );
    },
    async ours({ submit, watch }) {
      const limit = createLimiter(1);
      submit('ab', limit, 200);
      await delay(100);
      watch('stop', limit.whenIdle());
      watch('later', limit(nothing));
    },
    both: { a: 0, b: 200, stop: 'fulfilled at 400' },
    differs: { theirs: { later: 'rejected at 100' }, ours: { later: 'fulfilled at 400' } },
  },

  "`datastore: 'ioredis'` or `'redis'`": {
    needsRedis: true,
    theirs: (trial) =>
      acrossProcesses(trial, (client, id, closers) => {
        const limits = id === 'cap' ? { maxConcurrent: 1 } : { minTime: 200 };
        const limiter = bottleneckOnRedis(client, { id, ...limits }, closers);
        return (job) => limiter.schedule(job);
      }),
    ours: (trial) =>
      acrossProcesses(trial, (client, id, closers) => {
        const semaphore = new RedisSemaphore(client, id, 1);
        const rate = new RedisRateLimiter(client, id, { limit: 1, interval: 200 });
        closers.push(() => Promise.all([semaphore.close(), rate.close()]));
        return createLimiter(id === 'cap' ? { semaphore } : { rate });
      }),
    both: { 'most at once': 1, 'the second start waited': true },
  },

  '`new Bottleneck.Batcher({ maxSize, maxTime })`': {
    theirs(trial) {
      const batcher = new Bottleneck.Batcher({ maxSize: 2, maxTime: 300 });
      batcher.on('batch', (batch) => trial.note(batch.join(''), trial.time));
      for (const item of 'abc') batcher.add(item);
    },
    async ours(trial) {
      const queue = new BlockingQueue({ items: [...'abc'] });
      while (queue.size > 0) trial.note((await queue.takeBatch(2, { linger: 300 })).join(''), trial.time);
    },
    both: { ab: 0, c: 300 },
  },

  'Retries from the `failed` event': {
    ...alike<Schedule>(
      (schedule, { job, watch }) => {
        let attempts = 0;
        const failsTwice = async () => {
          attempts++;
          if (attempts < 3) throw new Error('Busy');
        };
        watch('flaky', schedule(failsTwice));
        schedule(job('other', 0));
      },
      {
        theirs() {
          const limiter = new Bottleneck({ maxConcurrent: 1 });
          limiter.on('failed', (_error, { retryCount }) => 100 * 2 ** retryCount);
          return (job) => limiter.schedule(job);
        },
        ours() {
          const scope = { limit: createLimiter(1), isStopping: false, pRetry, AbortError, CancellationError };
          return fromPage(['withRetries'], scope).withRetries!;
        },
      },
    ),
    both: { flaky: 'fulfilled at 300' },
    differs: { theirs: { other: 300 }, ours: { other: 0 } },
  },
};
