import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { Cluster, type Redis } from 'ioredis';
import { createCluster } from 'redis';
import { freePort, type RedisServer, startRedisServer } from '../../examples/redis-bank/redis-server.js';
import { RedisKeyedMutex, RedisRateLimiter, RedisSemaphore } from '../../lib/redis/index.js';
import { disconnect, ioredis } from './support/clients.js';
import { describeRedis, until } from './support/rig.js';

const host = '127.0.0.1';
const SLOT_BOUNDS = [0, 5461, 10922, 16384];

const connectors = {
  async ioredis(port: number) {
    const cluster = new Cluster([{ host, port }], { lazyConnect: true, keyPrefix: 'app:' });
    await cluster.connect();
    return cluster;
  },
  async redis(port: number) {
    const cluster = createCluster({ rootNodes: [{ socket: { host, port } }] });
    await cluster.on('error', () => {}).connect();
    return cluster;
  },
};

describeRedis('a Redis Cluster of three nodes', () => {
  const nodes: { server: RedisServer; admin: Redis; busPort: number }[] = [];
  const fromEach = (...command: [string, ...string[]]) =>
    Promise.all(nodes.map(({ admin }) => admin.call(...command) as Promise<any>));
  const subscribers = async () => (await fromEach('PUBSUB', 'CHANNELS', 'unpark:*')).flat().length;

  beforeAll(async () => {
    for (let index = 0; index < 3; index++) {
      const busPort = await freePort();
      const server = await startRedisServer(['--cluster-enabled', 'yes', '--cluster-port', String(busPort)]);
      const admin = await ioredis.connect(server.port);
      await admin.call('CLUSTER', 'ADDSLOTSRANGE', SLOT_BOUNDS[index], SLOT_BOUNDS[index + 1]! - 1);
      for (const peer of nodes) await admin.call('CLUSTER', 'MEET', host, peer.server.port, peer.busPort);
      nodes.push({ server, admin, busPort });
    }
    await until(
      async () => (await fromEach('CLUSTER', 'INFO')).every((info) => info.includes('state:ok')),
      40_000,
    );
  });

  afterAll(async () => {
    for (const { server, admin } of nodes) {
      admin.disconnect();
      await server.stop();
    }
  });

  describe.each(Object.entries(connectors))('through %s', (_name, connect) => {
    test('locks, permits and rates work on every node, with one subscriber, and leave nothing', async () => {
      const client = await connect(nodes[0]!.server.port);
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
        expect(await fromEach('DBSIZE')).not.toContain(0);
        const waits = [
          ...mutexes.map((locks) => locks.withLocks(['z', '{y}'], ({ fence }) => fence)),
          semaphore.withPermit(({ fence }) => fence),
        ];
        await until(async () => (await subscribers()) === 1);
        await Promise.all([rate.acquire(), rate.acquire(), ...guards.map((guard) => guard.release())]);
        const fences = await Promise.all(waits);
        expect(fences.filter((fence, index) => fence <= guards[index]!.fence)).toEqual([]);
      } finally {
        await Promise.all([...mutexes, semaphore, rate].map((primitive) => primitive.close()));
        await disconnect(client);
      }
      await until(async () => (await fromEach('KEYS', '*')).flat().length + (await subscribers()) === 0);
    });
  });
});
