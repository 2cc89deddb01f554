import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import { RedisKeyedMutex, RedisRateLimiter, RedisSemaphore } from '../../lib/redis/index.js';
import { track } from '../support/async.js';
import { runScript } from '../support/child.js';
import { createDocumentedUser, useEverything } from './support/acl.js';
import { clusterFlavors, configured, disconnect, host, ioredis58Cluster } from './support/clients.js';
import { testContract } from './support/contract.js';
import { RedisCluster } from './support/deployments.js';
import { LockLoad } from './support/load.js';
import { Relay } from './support/relay.js';
import { describeRedis, Rig, until } from './support/rig.js';

const LOCKS = 'unpark:v1:lock:{unpark}:';
const pipelining = configured(ioredis58Cluster, { enableAutoPipelining: true });
const everyFlavor = [...clusterFlavors, pipelining];

describeRedis('a Redis Cluster of three primaries', () => {
  const cluster = new RedisCluster();

  describe.each(everyFlavor)('through $name', (flavor) => {
    const rig = new Rig(flavor, cluster);
    const isIoredis = flavor.name.startsWith('ioredis');

    if (flavor !== pipelining) testContract(rig);

    test('locks, permits and rates work on every node, with one subscriber, and leave nothing', async () => {
      const client = await rig.client(undefined, isIoredis ? { keyPrefix: 'app:' } : {});
      const names = ['a', 'b', 'c', '{}', '}{'];
      const mutexes = names.map((prefix) => new RedisKeyedMutex(client, { prefix }));
      const semaphore = new RedisSemaphore(client, '', 1);
      const rate = new RedisRateLimiter(client, '{api}', { limit: 1, interval: 20 });
      try {
        const keys = ['{x}', '{y}', '', 'z'];
        const guards = await Promise.all([
          ...mutexes.map((locks) => locks.lockAll(keys)),
          semaphore.acquire(),
        ]);
        expect(await cluster.onPrimaries('DBSIZE')).not.toContain(0);
        const waits = [
          ...mutexes.map((locks) => locks.withLocks(['z', '{y}'], ({ fence }) => fence)),
          semaphore.withPermit(({ fence }) => fence),
        ];
        await rig.subscribed(1);
        await Promise.all([rate.acquire(), rate.acquire(), ...guards.map((guard) => guard.release())]);
        const fences = await Promise.all(waits);
        expect(fences.filter((fence, index) => fence <= guards[index]!.fence)).toEqual([]);
      } finally {
        await Promise.all([...mutexes, semaphore, rate].map((primitive) => primitive.close()));
        await disconnect(client);
      }
      await until(
        async () => (await cluster.onPrimaries('KEYS', '*')).flat().length + (await rig.subscribers()) === 0,
      );
    });

    test('shards spread over every primary', async () => {
      const locks = await rig.locks({ shard: (key) => key });
      const guards = await Promise.all(Array.from({ length: 12 }, (_, key) => locks.lock(key)));
      expect(await cluster.onPrimaries('DBSIZE')).not.toContain(0);
      await Promise.all(guards.map((guard) => guard.release()));
      expect(await rig.keys()).toEqual([]);
    });

    test("a turn's calls share a script only within a hash slot", async () => {
      const client = await rig.client();
      const locks = rig.closing(new RedisKeyedMutex(client));
      const semaphore = rig.closing(new RedisSemaphore(client, 'pool', 1));
      const keys = Array.from({ length: 60 }, (_, key) => key);
      const permits = await Promise.all(keys.map((key) => semaphore.acquire({ key })));
      const before = await rig.scriptCalls();
      const guards = await Promise.all(keys.map((key) => locks.lock(key)));
      expect((await rig.scriptCalls()) - before).toBeLessThan(10);
      await Promise.all([...permits, ...guards].map((guard) => guard.release()));
      expect(await rig.keys()).toEqual([]);
      expect(String(await cluster.onPrimaries('INFO', 'errorstats'))).not.toContain('CROSSSLOT');
    });

    if (flavor === pipelining) return;

    test("the manual's ACL user can do everything", async () => {
      const user = await createDocumentedUser(cluster);
      await useEverything(
        rig,
        await rig.client(undefined, isIoredis ? { redisOptions: user } : { defaults: user }),
      );
    });

    test('a release whose reply was lost is no loss', async () => {
      const { server } = (await cluster.ownerOf(LOCKS)).node;
      const relay = rig.closing(await Relay.to(server.port));
      const map = { [`${host}:${server.port}`]: { host, port: relay.port } };
      const client = await rig.client(undefined, isIoredis ? { natMap: map } : { nodeAddressMap: map });
      const locks = rig.closing(new RedisKeyedMutex(client));
      await locks.withLock('warm-up', () => {});
      expect(await locks.withLock('k', () => (relay.losingReply = true))).toBe(true);
      expect(relay.losingReply).toBe(false);
      await rig.idle();
    });
  });

  describe('through all clients at once', () => {
    const rig = new Rig(clusterFlavors[0], cluster);
    const mutexes = (optionsOf: (name: string) => object = () => ({})) =>
      Promise.all(
        everyFlavor.map(async (flavor) =>
          rig.closing(new RedisKeyedMutex(await rig.client(undefined, {}, flavor), optionsOf(flavor.name))),
        ),
      );

    test('lockAll waits out a migration of two seconds, and single keys do not notice it', async () => {
      const all = await mutexes();
      const migration = await cluster.startMigration(LOCKS);
      const calls = all.map((locks, index) =>
        track(locks.withLocks([`a${index}`, `b${index}`], () => 'entered')),
      );
      await Promise.all([delay(2000), ...all.map((locks) => locks.withLock('single', () => {}))]);
      expect(calls.map(({ state }) => state)).toEqual(all.map(() => 'pending'));
      await migration.finish();
      await until(() => calls.every(({ state }) => state !== 'pending'));
      expect(calls.map(({ value, error }) => value ?? error)).toEqual(all.map(() => 'entered'));
      await rig.idle();
    });

    test('batches of single keys are not retried through a migration, and lose no lease', async () => {
      const all = await mutexes();
      const keysOf = (index: number) => Array.from({ length: 10 }, (_, key) => `${index}/${key}`);
      const held = await Promise.all(
        all.flatMap((locks, index) => keysOf(index).map((key) => locks.lock(key))),
      );
      const migration = await cluster.startMigration(LOCKS);
      for (const index of all.keys()) await migration.moveKey(`${LOCKS}${index}/5`);
      await Promise.all(held.map((guard) => guard.release()));
      // Sixteen retries of ioredis would take longer than the second that "now or never" allows.
      const guards = await Promise.all(
        all.flatMap((locks, index) => keysOf(index).map((key) => locks.lock(key, { timeout: 0 }))),
      );
      await Promise.all(guards.map((guard) => guard.release()));
      expect([...held, ...guards].flatMap(({ signal }) => signal.reason ?? [])).toEqual([]);
      expect(await rig.keys()).toEqual([]);
      await migration.finish();
    });

    test('holders whose keys are on two nodes keep them past a lease, and can release them', async () => {
      const lease = 4000;
      const all = await mutexes(() => ({ lease }));
      const keysOf = (index: number) =>
        Array.from({ length: index % 2 ? 2 : 70 }, (_, key) => `${index}/${key}`);
      const guards = await Promise.all(all.map((locks, index) => locks.lockAll(keysOf(index))));
      const migration = await cluster.startMigration(LOCKS);
      for (const index of all.keys()) await migration.moveKey(`${LOCKS}${index}/0`);
      await delay(lease);
      expect(guards.map(({ signal }) => signal.reason)).toEqual(all.map(() => undefined));
      await Promise.all(guards.map((guard) => guard.release()));
      await rig.idle(lease - 500);
      await migration.finish();
    });

    test('under load, migrations and a planned failover cause no overlap and no error', async () => {
      const load = new LockLoad(await mutexes((name) => ({ name })), 2);
      rig.defer(() => load.stop());
      do {
        await load.progress();
        const migration = await cluster.startMigration(LOCKS);
        await migration.moveKey(`${LOCKS}a`);
        await delay(150);
        await migration.finish();
        await cluster.settled();
      } while ((await cluster.ownerOf(LOCKS)).node !== cluster.primaries[0]);
      await load.progress();
      await cluster.failOver();
      await load.progress();
      await load.stop();
      const { overlaps, staleFences, errors } = load;
      expect({ overlaps, staleFences, errors }).toEqual({ overlaps: [], staleFences: [], errors: [] });
      await rig.idle();
    }, 120_000);

    test('10,000 tenants share one subscriber, spread over every primary, and leave no key', async () => {
      const client = await rig.client();
      const semaphore = rig.closing(new RedisSemaphore(client, 'pool', 1, { lease: 120_000 }));
      const rate = rig.closing(
        new RedisRateLimiter(client, 'api', { limit: 1, interval: 1, lease: 120_000 }),
      );
      const tenants = Array.from({ length: 10_000 }, (_, key) => ({ key }));
      const guards = await Promise.all(tenants.map((tenant) => semaphore.acquire(tenant)));
      const waits = tenants.map((tenant) => semaphore.withPermit(() => rate.acquire(tenant), tenant));
      await until(async () => (await rig.subscribers()) > 0, 60_000);
      expect([await rig.subscribers(), semaphore.queueLength]).toEqual([1, 10_000]);
      for (const size of await cluster.onPrimaries('DBSIZE')) expect(size).toBeGreaterThan(3000);
      await Promise.all([...guards.map((guard) => guard.release()), ...waits]);
      await rig.idle(30_000);
    }, 120_000);

    test('a process exits when a cluster of redis 4 quits after a wait, without close', async () => {
      const exit = await runScript(`
        import { createCluster } from 'redis4';
        import { RedisKeyedMutex } from 'unpark/redis';
        const client = createCluster({ rootNodes: [{ socket: { host: '${host}', port: ${cluster.port} } }] });
        await client.connect();
        const locks = new RedisKeyedMutex(client);
        const guard = await locks.lock('k');
        const waiting = locks.withLock('k', () => {});
        const channels = () => Promise.all(client.masters.map((node) => node.client.pubSubChannels('unpark:*')));
        while ((await channels()).flat().length === 0);
        await Promise.all([guard.release(), waiting]);
        await client.quit();
      `);
      expect(exit).toEqual({ code: 0, stdout: '', stderr: '' });
    });
  });
});
