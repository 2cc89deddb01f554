// A busy server: 50 callers share one connection, and work through 1,000 keys.
import { setTimeout as delay } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import { expectEqual, timePerOperation } from '../harness/measure.js';
import { nextTurn } from '../harness/turns.js';
import { type Figures, type Goal, ourFigure, speedup, type Workload } from '../harness/workload.js';
import { type ClientOptions, ifServer, startServer } from '../redis/server.js';

const CALLERS = 50;
const KEYS = 1000;
const PIPELINING = { enableAutoPipelining: true };

async function timeCallers(call: (key: number) => Promise<unknown>): Promise<Figures> {
  const caller = async (first: number): Promise<void> => {
    for (let key = first; key < KEYS; key += CALLERS) await call(key);
  };
  const run = (): Promise<unknown> =>
    Promise.all(Array.from({ length: CALLERS }, (_, first) => caller(first)));
  // A turn of the harness is too short for the compiler to settle, since much of it is spent waiting.
  await nextTurn();
  for (let warmUp = 0; warmUp < 20; warmUp++) await run();
  return timePerOperation(KEYS, run);
}

type LockAndRelease = (key: string) => Promise<unknown>;
type LocksOn = (client: Redis) => Promise<LockAndRelease>;

const unparkLocks: LocksOn = async (client) => {
  const locks = new (await import('unpark/redis')).RedisKeyedMutex(client);
  return async (key) => (await locks.lock(key)).release();
};

const redisSemaphore: LocksOn = async (client) => {
  const { Mutex } = await import('redis-semaphore');
  return async (key) => {
    const mutex = new Mutex(client, key);
    await mutex.acquire();
    await mutex.release();
  };
};

async function separateKeys(locksOn: LocksOn, options?: ClientOptions): Promise<Figures> {
  const client = await (await startServer())(options);
  const lockAndRelease = await locksOn(client);
  const figures = await timeCallers((key) => lockAndRelease(`account ${key}`));
  expectEqual('keys when idle', await client.dbsize(), 0);
  return figures;
}

type TryTake = (key: string) => Promise<boolean>;
type RateOn = (client: Redis, limit: number, seconds: number) => Promise<TryTake>;

const unparkRate: RateOn = async (client, limit, seconds) => {
  const { RedisRateLimiter } = await import('unpark/redis');
  const rate = new RedisRateLimiter(client, 'api', { limit, interval: seconds * 1000 });
  return (key) => rate.tryAcquire({ key });
};

const flexible: RateOn = async (storeClient, points, duration) => {
  const { RateLimiterRedis } = await import('rate-limiter-flexible');
  const rate = new RateLimiterRedis({ storeClient, points, duration });
  return (key) =>
    rate.consume(key).then(
      () => true,
      (refusal: unknown) => (refusal instanceof Error ? Promise.reject(refusal) : false),
    );
};

/** The time for a grant, over 1,000 tenants. Then one tenant opens its window, and is eager towards the end of it. */
async function keyedRate(rateOn: RateOn, options?: ClientOptions): Promise<Figures> {
  const client = await (await startServer())(options);
  const roomy = await rateOn(client, 1_000_000, 1);
  const { ns } = await timeCallers(async (key) => expectEqual('granted', await roomy(`tenant ${key}`), true));

  const limit = 100;
  const tight = await rateOn(client, limit, 1);
  await nextTurn();
  const grants: number[] = [];
  const take = async (): Promise<unknown> => (await tight('eager')) && grants.push(performance.now());
  await take();
  await delay(800);
  while (performance.now() < grants[0]! + 1300) await take();
  const inWindowFrom = (start: number): number =>
    grants.filter((at) => start <= at && at < start + 1000).length;
  return { ns, mostInWindow: Math.max(...grants.map(inWindowFrom)) };
}

/** Our speed as a multiple of that of `peer`, with no bound to meet. */
const compareWith = (peer: string): Goal => ({ ...speedup(0, [peer]), atLeast: undefined });

export const workloads: Workload[] = ifServer([
  {
    id: 'redis-keyed-locks',
    title: 'Redis: locks on 1,000 separate keys, 50 calls at a time',
    contenders: {
      unpark: () => separateKeys(unparkLocks),
      'redis-semaphore': () => separateKeys(redisSemaphore),
      'redis-semaphore, auto-pipelining': () => separateKeys(redisSemaphore, PIPELINING),
    },
    goals: [speedup(1.5, ['redis-semaphore']), compareWith('redis-semaphore, auto-pipelining')],
  },
  {
    id: 'redis-keyed-rate',
    title: 'Redis: a rate for each of 1,000 tenants, 50 calls at a time',
    contenders: {
      unpark: () => keyedRate(unparkRate),
      'rate-limiter-flexible': () => keyedRate(flexible),
      'rate-limiter-flexible, auto-pipelining': () => keyedRate(flexible, PIPELINING),
    },
    goals: [
      speedup(0.7, ['rate-limiter-flexible']),
      compareWith('rate-limiter-flexible, auto-pipelining'),
      ourFigure('mostInWindow', 'most grants in one window of 100', 100),
      {
        label: 'most grants in one window of 100, rate-limiter-flexible',
        value: (results) => results['rate-limiter-flexible']!.mostInWindow!,
      },
    ],
  },
]);
