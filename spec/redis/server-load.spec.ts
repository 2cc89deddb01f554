// The server's work is counted in the commands that scripts run, which no load on the machine changes.
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { BackendError, RedisKeyedMutex } from '../../lib/redis/index.js';
import { JOIN } from '../../lib/redis/scripts.js';
import { track } from '../support/async.js';
import { runScript } from '../support/child.js';
import { createDocumentedUser, useEverything } from './support/acl.js';
import { flavors, host, nodeRedis, olderFlavors } from './support/clients.js';
import { describeRedis, failure, Rig, until } from './support/rig.js';

const HOUR = 3_600_000;
const RATE = 'unpark:v1:rate:{api}';
const numbers = (count: number) => Array.from({ length: count }, (_, index) => index);

/** Writes a line with `count` grants of weight 1 that ended long ago, and one that has not. */
async function expiredGrants(rig: Rig, count: number, limit: number) {
  const script = `for serial = 1, ARGV[1] do redis.call('ZADD', KEYS[1], '1e15', 'gone:' .. serial .. ARGV[2]) end
      redis.call('ZADD', KEYS[1], -1 - ARGV[1], 'used', ARGV[3], 'live:0' .. ARGV[2])`;
  await rig.admin.eval(script, 1, RATE, count, `:1:${limit}:${HOUR}`, (Date.now() + HOUR) * 1000);
}

describeRedis('the work of the server', () => {
  const rig = new Rig();

  /** How many commands on sorted sets the server runs during `action`. */
  async function commandsDuring(action: () => Promise<unknown>) {
    await rig.admin.config('RESETSTAT');
    await action();
    const calls = (await rig.admin.info('commandstats')).matchAll(/cmdstat_z\w+:calls=(\d+)/g);
    return [...calls].reduce((sum, [, count]) => sum + Number(count), 0);
  }

  test('a lockAll that waits behind a short lease asks once each time, and not once for each key', async () => {
    const [holder, locks] = [await rig.locks({ lease: 600 }), await rig.locks()];
    await holder.lock(0);
    await holder.close();
    const before = await rig.scriptCalls();
    const start = performance.now();
    await locks.lockAll(numbers(500));
    // The request, one on subscribing, one as the lease ends, and those while there was no subscriber.
    expect((await rig.scriptCalls()) - before).toBeLessThanOrEqual(4 + (performance.now() - start) / 100);
  });

  test('a lockAll whose keys come free one by one asks only after the last', async () => {
    const [holder, locks] = [await rig.locks({ lease: HOUR }), await rig.locks({ lease: HOUR })];
    const guards = await Promise.all(numbers(200).map((key) => holder.lock(key)));
    const waiting = locks.lockAll(numbers(200));
    await rig.subscribed(1);
    const [before, start] = [await rig.scriptCalls(), performance.now()];
    for (const guard of guards) await guard.release();
    await waiting;
    const renewals = 2 * Math.ceil((performance.now() - start) / 2500);
    expect((await rig.scriptCalls()) - before).toBeLessThanOrEqual(200 + 3 + renewals);
  });

  test('a try sweeps a bounded part of 100,000 expired grants, and nothing is granted or refused falsely', async () => {
    const limit = 100_001;
    await expiredGrants(rig, 100_000, limit);
    const rate = await rig.rate({ limit, interval: HOUR });
    const commands = await commandsDuring(async () => expect(await rate.tryAcquire()).toBe(true));
    // The script that records the use may have run too.
    expect(commands).toBeLessThan(2100);
    const before = await rig.scriptCalls();
    expect(await rate.tryAcquire({ weight: limit - 1 })).toBe(false);
    expect((await rig.scriptCalls()) - before).toBeGreaterThan(90);
    expect(await rate.tryAcquire({ weight: limit - 2 })).toBe(true);
    expect(await rate.tryAcquire()).toBe(false);
  });

  test('a waiter gets through a long sweep, and no dead waiter ahead of it is admitted', async () => {
    await expiredGrants(rig, 5000, 5001);
    const dead = `zzz:1:5000:5001:${HOUR}`;
    await rig.admin.zadd(RATE, 1, `wait:${dead}`, 1e15 + 1, dead);
    const rate = await rig.rate({ limit: 5001, interval: HOUR });
    await rate.acquire({ weight: 5000, timeout: 10_000 });
    expect(await rig.admin.zcard(RATE)).toBe(3);
  });

  test('one release admits thousands of waiters in bounded scripts, with no help from them', async () => {
    const key = 'unpark:v1:semaphore:{pool}';
    const guard = await (await rig.semaphore(2500)).acquire({ weight: 2500 });
    const digest = (await rig.admin.script('LOAD', JOIN)) as string;
    await Promise.all(
      numbers(2500).map((serial) => rig.admin.evalsha(digest, 1, key, `other:${serial}:1:2500:0`, HOUR, 1)),
    );
    const before = await rig.scriptCalls();
    await guard.release();
    await until(async () => (await rig.admin.zcount(key, 1, '(1e15')) === 0);
    expect((await rig.scriptCalls()) - before).toBeGreaterThanOrEqual(3);
    expect(await rig.admin.zscore(key, 'used').then(Number)).toBe(-2500);
  });

  test('one process renews 100,000 keys, 500 to a script', async () => {
    const { stdout, stderr } = await runScript(`
      import { setTimeout as delay } from 'node:timers/promises';
      import { Redis } from 'ioredis';
      import { RedisKeyedMutex } from 'unpark/redis';
      const client = new Redis(${rig.server.port}, '127.0.0.1');
      const locks = new RedisKeyedMutex(client, { lease: 60_000 });
      const guards = await Promise.all(Array.from({ length: 100_000 }, (_, key) => locks.lock(key)));
      const expiry = () => client.zrange('unpark:v1:lock:{unpark}:99999', -1, -1, 'WITHSCORES').then(String);
      // Both are sent between two rounds of renewals, so that the next round is counted whole.
      await new Promise(setImmediate);
      const [first] = await Promise.all([expiry(), client.config('RESETSTAT')]);
      while ((await expiry()) === first) await delay(20);
      const stats = await client.info('commandstats');
      const [scripts, renewed] = ['evalsha', 'zadd'].map((name) => Number(stats.match(name + ':calls=(\\\\d+)')[1]));
      console.log(JSON.stringify({ lost: guards.filter((guard) => guard.lost).length, scripts, renewed }));
      process.exit();
    `);
    expect(stderr).toBe('');
    const { lost, scripts, renewed } = JSON.parse(stdout);
    expect(lost).toBe(0);
    expect(renewed).toBeGreaterThanOrEqual(100_000);
    expect(renewed / scripts).toBeGreaterThan(450);
  });

  test('lockAll takes as many keys as its limit on the redis package, and names the limit beyond that', async () => {
    const client = await rig.client(undefined, undefined, nodeRedis);
    const locks = rig.closing(new RedisKeyedMutex(client, { lease: 120_000 }));
    expect(String(await failure(locks.lockAll(numbers(140_000))))).toBe(
      'RangeError: the number of keys must be at most 100000, got 140000',
    );
    await locks.lockAll([...numbers(100_000), 0]);
    expect(await rig.admin.dbsize()).toBe(100_000);
  });

  test('in a batch of holders, only the one whose key is gone loses its lease', async () => {
    const locks = await rig.locks({ lease: 2000 });
    const guards = await Promise.all([locks.lock('a'), locks.lock('b'), locks.lockAll(numbers(600))]);
    await rig.admin.del('unpark:v1:lock:{unpark}:a', 'unpark:v1:lock:{unpark}:99');
    await until(() => guards[0].signal.aborted && guards[2].signal.aborted);
    expect(guards.map(({ signal }) => signal.reason?.message)).toEqual([
      expect.stringContaining('no longer has it'),
      undefined,
      expect.stringContaining('no longer has it'),
    ]);
  });
});

describeRedis('a restricted server', () => {
  const rig = new Rig();

  test.each([...flavors, ...olderFlavors])(
    "the manual's ACL user can do everything: $name",
    async (flavor) => {
      await useEverything(
        rig,
        await rig.client(undefined, await createDocumentedUser(rig.deployment), flavor),
      );
    },
  );

  test.each([...flavors, ...olderFlavors])(
    "the manual's ACL user can choose a database and name its connection: $name",
    async (flavor) => {
      const settings = flavor.name.startsWith('ioredis')
        ? { db: 2, connectionName: 'web' }
        : { database: 2, name: 'web', socket: { host, port: rig.server.port, reconnectStrategy: false } };
      const user = await createDocumentedUser(rig.deployment);
      const client = await rig.client(undefined, { ...user, ...settings }, flavor);
      await rig.closing(new RedisKeyedMutex(client)).lock('k');
      expect((await rig.admin.info('keyspace')).match(/^db\d+/gm)).toEqual(['db2']);
      expect(await rig.admin.client('LIST')).toContain('name=web');
    },
  );

  test('when full, it refuses every new hold, and lets holders and waiters renew and release', async () => {
    const lease = 1500;
    const [locks, semaphore] = [await rig.locks({ lease }), await rig.semaphore(3, { lease })];
    const rate = await rig.rate({ limit: 5, interval: HOUR });
    const guards = [await locks.lock('k'), await locks.lockAll(['a', 'b']), await semaphore.acquire()];
    const waiting = track(locks.withLocks(['k', 'a'], () => 'entered'));
    await rig.subscribed(1);
    // A sweep is a removal, after which the server would take any write.
    await expiredGrants(rig, 1, 5);
    rig.defer(() => rig.admin.config('SET', 'maxmemory', 0));
    await rig.admin.config('SET', 'maxmemory', 1);

    const calls = [
      locks.lock('new'),
      locks.lockAll(['x', 'y']),
      locks.tryLock('new'),
      semaphore.acquire(),
      rate.acquire(),
    ];
    for (const error of await Promise.all(calls.map(failure))) {
      expect(error).toBeInstanceOf(BackendError);
      expect(error.message).toContain('OOM');
    }
    await delay(lease);
    expect([waiting.state, ...guards.map(({ signal }) => signal.aborted)]).toEqual([
      'pending',
      false,
      false,
      false,
    ]);
    await Promise.all(guards.map((guard) => guard.release()));
    await until(() => waiting.state !== 'pending');
    expect([waiting.value, await rig.keys()]).toEqual(['entered', [RATE]]);
  });
});
