// Each package of the README's table, asked for each thing in the best way that it has. Where it has none, it is
// given unpark's options in the place that it has for further arguments, and the probe sees what comes of that.
import { Semaphore } from 'async-mutex';
import Bottleneck from 'bottleneck';
import type { Redis } from 'ioredis';
import pLimit from 'p-limit';
import PQueue from 'p-queue';
import { createLimiter } from '../../lib/index.js';
import { RedisSemaphore } from '../../lib/redis/index.js';

export interface CallOptions {
  signal?: AbortSignal;
  holdTimeout?: number;
  /** Higher goes first. */
  priority?: number;
  key?: string;
}

export type Run = (task: () => unknown, options?: CallOptions) => PromiseLike<unknown>;

export interface Package {
  name: string;
  /** One task at a time. */
  capped(): Run;
  /** One task at a time for each key. */
  keyed?(): Run;
  /** Ways to ask for `limit` starts an `interval`, the usual one first, by what the table says if that is the first to work. */
  paced?: Record<string, (limit: number, interval: number) => Run>;
  /** One task at a time among all that are made on this server. `closers` gets what must be closed afterwards. */
  shared?(client: Redis, closers: (() => unknown)[]): Run;
  /** A module that exports its cap. */
  entry: string;
}

const throughQueue =
  (queue: PQueue): Run =>
  (task, { holdTimeout, ...options } = {}) =>
    queue.add(task, { ...options, timeout: holdTimeout });

const throughBottleneck =
  (limiter: Bottleneck): Run =>
  (task, { holdTimeout, priority = 0, ...options } = {}) =>
    limiter.schedule({ ...options, expiration: holdTimeout, priority: 5 - priority }, async () => task());

/** `closers` gets what must be closed afterwards. */
export function bottleneckOnRedis(
  client: Redis,
  options: Bottleneck.ConstructorOptions,
  closers: (() => unknown)[],
): Bottleneck {
  const connection = new Bottleneck.IORedisConnection({
    client: client.duplicate(),
    Redis: client.constructor,
  } as any);
  const limiter = new Bottleneck({ ...options, connection });
  closers.push(
    () => limiter.disconnect(),
    () => connection.disconnect(true),
    // Disconnecting leaves the timers with which it waits for another client to take its turn.
    () => Object.values<any>((limiter as any)._store.capacityPriorityCounters).forEach(clearTimeout),
  );
  return limiter;
}

export const packages: Package[] = [
  {
    name: 'unpark',
    capped: () => createLimiter(1).run,
    keyed: () => createLimiter({ perKey: { concurrency: 1 } }).run,
    paced: { Yes: (limit, interval) => createLimiter({ rate: { limit, interval } }).run },
    shared(client, closers) {
      const permits = new RedisSemaphore(client, 'shared', 1);
      closers.push(() => permits.close());
      return (task) => permits.withPermit(task);
    },
    entry: "export { createLimiter } from 'unpark'",
  },
  {
    name: 'async-mutex',
    capped() {
      const semaphore = new Semaphore(1);
      return (task, options) => (semaphore as any).runExclusive(task, 1, options?.priority, options);
    },
    entry: "export { Semaphore } from 'async-mutex'",
  },
  {
    name: 'p-limit',
    capped: () => pLimit(1) as Run,
    entry: "export { default } from 'p-limit'",
  },
  {
    name: 'p-queue',
    capped: () => throughQueue(new PQueue({ concurrency: 1 })),
    paced: {
      Yes: (intervalCap, interval) => throughQueue(new PQueue({ intervalCap, interval })),
      'With `strict`': (intervalCap, interval) =>
        throughQueue(new PQueue({ intervalCap, interval, strict: true })),
    },
    entry: "export { default } from 'p-queue'",
  },
  {
    name: 'bottleneck',
    capped: () => throughBottleneck(new Bottleneck({ maxConcurrent: 1 })),
    keyed() {
      const group = new Bottleneck.Group({ maxConcurrent: 1 });
      return (task, options) => throughBottleneck(group.key(options!.key!))(task);
    },
    paced: {
      Yes: (limit, interval) =>
        throughBottleneck(
          new Bottleneck({
            reservoir: limit,
            reservoirRefreshAmount: limit,
            reservoirRefreshInterval: interval,
          }),
        ),
      'With `minTime`': (limit, interval) => throughBottleneck(new Bottleneck({ minTime: interval / limit })),
    },
    shared: (client, closers) =>
      throughBottleneck(bottleneckOnRedis(client, { id: 'shared', maxConcurrent: 1 }, closers)),
    entry: "export { default } from 'bottleneck/light.js'",
  },
];
