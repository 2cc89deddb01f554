import { setTimeout as delay } from 'node:timers/promises';
import type { Redis } from 'ioredis';
import type { RedisGuard } from 'unpark/redis';
import { expectEqual } from '../harness/measure.js';
import { nextTurn } from '../harness/turns.js';
import { type Figures, ourFigure, type Workload } from '../harness/workload.js';
import { ifServer, startServer } from '../redis/server.js';

const HOUR = 3_600_000;
const numbers = (count: number): number[] => Array.from({ length: count }, (_, index) => index);

/** A figure that the server keeps for some commands, summed since the last `CONFIG RESETSTAT`. */
async function statistic(client: Redis, commands: string, field: 'calls' | 'usec'): Promise<number> {
  const pattern = new RegExp(`^cmdstat_(?:${commands}):.*?\\b${field}=(\\d+)`, 'gm');
  const matches = (await client.info('commandstats')).matchAll(pattern);
  return [...matches].reduce((sum, [, value]) => sum + Number(value), 0);
}

const scriptMicros = (client: Redis): Promise<number> => statistic(client, 'eval|evalsha', 'usec');

async function connectWithSlowLog(): Promise<Redis> {
  const client = await (await startServer())();
  await client.config('SET', 'slowlog-log-slower-than', 100, 'slowlog-max-len', 10_000);
  return client;
}

async function longestScriptMs(client: Redis): Promise<number> {
  const log = (await client.slowlog('GET', 10_000)) as [number, number, number, string[]][];
  const scripts = log.filter(([, , , [command]]) => /^eval/i.test(command!));
  return Math.max(0, ...scripts.map(([, , micros]) => micros / 1000));
}

/** The server's time for each of 10n items, and as `tenfold` its time for all of them over that for n. */
async function serverGrowth(
  n: number,
  micros: (client: Redis, size: number) => Promise<number>,
): Promise<Figures> {
  const client = await connectWithSlowLog();
  await nextTurn();
  await micros(client, n);
  const small = await micros(client, n);
  const large = await micros(client, 10 * n);
  return {
    ns: (large * 1000) / (10 * n),
    tenfold: large / small,
    longestScriptMs: await longestScriptMs(client),
  };
}

/** The first key is held under a short lease, which keeps the waiter asking. */
async function waitingLockAll(client: Redis, size: number): Promise<number> {
  const { RedisKeyedMutex } = await import('unpark/redis');
  const [holder, locks] = [new RedisKeyedMutex(client, { lease: 600 }), new RedisKeyedMutex(client)];
  const first = await holder.lock(0);
  await client.config('RESETSTAT');
  const waiting = locks.lockAll(numbers(size));
  await delay(900);
  await first.release();
  await (await waiting).release();
  return scriptMicros(client);
}

/** One round, in which each key is renewed once. */
async function renewals(client: Redis, size: number): Promise<number> {
  const locks = new (await import('unpark/redis')).RedisKeyedMutex(client, { lease: 2000 });
  const guards = await Promise.all(numbers(size).map((key) => locks.lock(key)));
  await client.config('RESETSTAT');
  while ((await statistic(client, 'zadd', 'calls')) < size) await delay(50);
  const micros = ((await scriptMicros(client)) * size) / (await statistic(client, 'zadd', 'calls'));
  expectEqual('leases lost', guards.filter(({ signal }) => signal.aborted).length, 0);
  await Promise.all(guards.map((guard) => guard.release()));
  return micros;
}

/** All but one grant of a full window have expired, and a call needs the room of them all. */
async function sweep(client: Redis, size: number): Promise<number> {
  const limit = size + 1;
  const rate = new (await import('unpark/redis')).RedisRateLimiter(client, 'api', { limit, interval: HOUR });
  const key = 'unpark:v1:rate:{api}';
  for (const thousand of numbers(size / 1000)) {
    await client.zadd(
      key,
      ...numbers(1000).flatMap((one) => [1e15, `gone:${thousand * 1000 + one}:1:${limit}:${HOUR}`]),
    );
  }
  await client.zadd(key, -limit, 'used', (Date.now() + HOUR) * 1000, `live:0:1:${limit}:${HOUR}`);
  await client.config('RESETSTAT');
  expectEqual('room for the expired', await rate.tryAcquire({ weight: size }), true);
  expectEqual('room for more', await rate.tryAcquire(), false);
  await rate.close();
  const micros = await scriptMicros(client);
  await client.del(key);
  return micros;
}

/** Takes many holds at once. `waits` are calls that go through when the guards have been released. */
type Burst = (client: Redis) => Promise<{ guards: RedisGuard[]; waits: Promise<unknown>[] }>;

const lockBurst: Burst = async (client) => {
  const locks = new (await import('unpark/redis')).RedisKeyedMutex(client);
  return { guards: await Promise.all(numbers(100_000).map((key) => locks.lock(key))), waits: [] };
};

const tenantBurst: Burst = async (client) => {
  const semaphore = new (await import('unpark/redis')).RedisSemaphore(client, 'pool', 1);
  const tenants = numbers(30_000);
  const guards = Promise.all(tenants.map((key) => semaphore.acquire({ key })));
  const waits = tenants.map((key) => semaphore.withPermit(() => {}, { key }));
  return { guards: await guards, waits };
};

/** The time to take each hold. They are then kept for longer than the default lease. */
async function burst(take: Burst): Promise<Figures> {
  const client = await connectWithSlowLog();
  await nextTurn();
  const start = performance.now();
  const { guards, waits } = await take(client);
  const ns = ((performance.now() - start) * 1e6) / guards.length;
  await delay(11_000);
  await Promise.all([...guards.map((guard) => guard.release()), ...waits]);
  expectEqual('keys when idle', await client.dbsize(), 0);
  const lost = guards.filter(({ signal }) => signal.aborted).length;
  return { ns, lost, longestScriptMs: await longestScriptMs(client) };
}

const LONGEST_SCRIPT = ourFigure('longestScriptMs', 'longest script, ms', 50);
const BURST_GOALS = [ourFigure('lost', 'leases lost', 0), LONGEST_SCRIPT];

const growth = (
  id: string,
  title: string,
  n: number,
  micros: Parameters<typeof serverGrowth>[1],
): Workload => ({
  id,
  title,
  contenders: { unpark: () => serverGrowth(n, micros) },
  goals: [ourFigure('tenfold', 'server time at 10n, × that at n', 25), LONGEST_SCRIPT],
});

export const workloads: Workload[] = ifServer([
  growth(
    'redis-lock-all',
    'Redis: server time of a waiting lockAll, 100 and 1,000 keys',
    100,
    waitingLockAll,
  ),
  growth('redis-renewals', 'Redis: server time of renewals, 1,000 and 10,000 held keys', 1000, renewals),
  growth(
    'redis-sweep',
    "Redis: server time of a rate's sweep, 10,000 and 100,000 expired grants",
    10_000,
    sweep,
  ),
  {
    id: 'redis-burst-locks',
    title: 'Redis: 100,000 lock keys taken in one burst, and held for over a lease',
    contenders: { unpark: () => burst(lockBurst) },
    goals: BURST_GOALS,
    mostRounds: 1,
  },
  {
    id: 'redis-burst-tenants',
    title: 'Redis: 30,000 tenants with a holder and a waiter each, for over a lease',
    contenders: { unpark: () => burst(tenantBurst) },
    goals: BURST_GOALS,
    mostRounds: 1,
  },
]);
