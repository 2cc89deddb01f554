// Real servers on loopback, which live as long as the enclosing `describe`.
import { randomInt } from 'node:crypto';
import { afterAll, beforeAll } from '@jest/globals';
import type { Redis } from 'ioredis';
import { type RedisServer, startRedisServer } from '../../../examples/redis-bank/redis-server.js';
import { host, ioredis, SERVICE } from './clients.js';
import { until } from './until.js';

const SET_UP_MS = 50_000;
const SYNC_AT_ONCE = ['--repl-diskless-sync-delay', '0'];

type Command = [name: string, ...args: (string | number)[]];

export interface RedisNode {
  server: RedisServer;
  admin: Redis;
}

const call = ({ admin }: RedisNode, ...command: Command): Promise<any> => admin.call(...command);
const callAll = (nodes: RedisNode[], ...command: Command) =>
  Promise.all(nodes.map((node) => call(node, ...command)));
const isInSync = async (replica: RedisNode) =>
  /master_link_status:up/.test(await replica.admin.info('replication'));

export abstract class Deployment {
  readonly primaries: RedisNode[] = [];
  replica: RedisNode | undefined = undefined;
  private readonly started: RedisNode[] = [];

  constructor() {
    beforeAll(() => this.start(), 2 * SET_UP_MS);
    afterAll(async () => {
      for (const { admin } of this.started) admin.disconnect();
      await Promise.all(this.started.map(({ server }) => server.stop()));
    });
  }

  /** Where a client first connects. */
  get port() {
    return this.primaries[0]!.server.port;
  }

  /** The servers that hold data. */
  get nodes() {
    return this.primaries.concat(this.replica ?? []);
  }

  onPrimaries(...command: Command) {
    return callAll(this.primaries, ...command);
  }

  protected abstract start(): Promise<void>;

  /**
   * The port is below those that the system hands out, so no connection takes it while its server is down.
   * The same goes for a cluster's bus, which Redis 6.2 can only have 10,000 ports higher.
   */
  protected async startNode(flags: string[] = [], config: string[] = []): Promise<RedisNode> {
    for (let attempt = 1; ; attempt++) {
      try {
        const server = await startRedisServer(flags, randomInt(12_000, 22_000), config);
        const node = { server, admin: await ioredis.connect(server.port, { protocol: 2 }) };
        this.started.push(node);
        return node;
      } catch (error) {
        if (attempt === 10 || !/already in use/i.test(String(error))) throw error;
      }
    }
  }

  protected swapRoles() {
    [this.primaries[0], this.replica] = [this.replica!, this.primaries[0]];
  }
}

export class SingleServer extends Deployment {
  protected async start() {
    this.primaries.push(await this.startNode());
  }
}

/** One node that has every slot. To a plain client it looks like a proxy in front of a cluster. */
export class OneNodeCluster extends Deployment {
  protected async start() {
    const node = await this.startNode(['--cluster-enabled', 'yes']);
    this.primaries.push(node);
    await call(node, 'CLUSTER', 'ADDSLOTS', ...Array.from({ length: 16_384 }, (_, slot) => slot));
    await until(async () => (await call(node, 'CLUSTER', 'INFO')).includes('cluster_state:ok'), SET_UP_MS);
  }
}

/** Three primaries, of which the first has a replica. */
export class RedisCluster extends Deployment {
  protected async start() {
    // So long a timeout that a loaded machine causes no failover.
    const flags = ['--cluster-enabled', 'yes', '--cluster-node-timeout', '60000', ...SYNC_AT_ONCE];
    const nodes = await Promise.all([0, 1, 2, 3].map(() => this.startNode(flags)));
    this.primaries.push(...nodes.slice(0, 3));
    this.replica = nodes[3];
    const slots = Array.from({ length: 16_384 }, (_, slot) => slot);
    for (const [index, node] of this.primaries.entries()) {
      await call(node, 'CLUSTER', 'SET-CONFIG-EPOCH', index + 1);
      await call(node, 'CLUSTER', 'ADDSLOTS', ...slots.slice(index * 5462, (index + 1) * 5462));
    }
    for (const [index, node] of nodes.entries()) {
      await callAll(nodes.slice(0, index), 'CLUSTER', 'MEET', host, node.server.port);
    }
    const id = await call(nodes[0]!, 'CLUSTER', 'MYID');
    await until(() => call(this.replica!, 'CLUSTER', 'REPLICATE', id).catch(() => false), SET_UP_MS);
    await this.settled();
  }

  /** The primary that serves `key`. */
  async ownerOf(key: string) {
    const slot: number = await call(this.primaries[0]!, 'CLUSTER', 'KEYSLOT', key);
    const ranges: any[] = await call(this.primaries[0]!, 'CLUSTER', 'SLOTS');
    const [, , [, port]] = ranges.find(([first, last]) => first <= slot && slot <= last);
    return { slot, node: this.primaries.find(({ server }) => server.port === port)! };
  }

  /** Starts to move the slot of `key` to the next primary, in the steps that `redis-cli --cluster` takes. */
  async startMigration(key: string) {
    const { slot, node: source } = await this.ownerOf(key);
    const target = this.primaries[(this.primaries.indexOf(source) + 1) % 3]!;
    const [sourceId, targetId] = await callAll([source, target], 'CLUSTER', 'MYID');
    await call(target, 'CLUSTER', 'SETSLOT', slot, 'IMPORTING', sourceId);
    await call(source, 'CLUSTER', 'SETSLOT', slot, 'MIGRATING', targetId);
    const moveKey = (...keys: string[]) =>
      call(source, 'MIGRATE', host, target.server.port, '', 0, SET_UP_MS, 'KEYS', ...keys);
    const finish = async () => {
      for (let keys; (keys = await call(source, 'CLUSTER', 'GETKEYSINSLOT', slot, 100)).length;)
        await moveKey(...keys);
      for (const node of new Set([target, source, ...this.primaries])) {
        await call(node, 'CLUSTER', 'SETSLOT', slot, 'NODE', targetId);
      }
    };
    return { moveKey, finish };
  }

  /** Promotes the replica. The cluster gives an attempt five seconds, which a loaded machine may miss. */
  async failOver() {
    let askedAt = -Infinity;
    await this.settled();
    await until(async () => {
      if ((await call(this.replica!, 'ROLE'))[0] === 'master') return true;
      if (performance.now() < askedAt + 6000) return false;
      askedAt = performance.now();
      await call(this.replica!, 'CLUSTER', 'FAILOVER');
    }, SET_UP_MS);
    this.swapRoles();
    // Redis 6.2 leaves the clients of the old primary paused for ten seconds.
    await until(async () => (await call(this.replica!, 'ROLE'))[0] === 'slave', SET_UP_MS);
    await call(this.replica!, 'CLIENT', 'UNPAUSE');
    await this.settled();
  }

  /** Resolves once every node serves, and agrees with the others on the epoch, the slots and the replica. */
  settled() {
    const primariesOf = (ranges: any[]) =>
      String(ranges.map(([first, , [, port]]) => `${first} ${port}`).sort());
    const epochOf = (info: string) => /current_epoch:(\d+)/.exec(info)![1];
    const replicaLine = new RegExp(`:${this.replica!.server.port}@\\S+ (myself,)?slave `);
    return until(
      async () =>
        (await callAll(this.nodes, 'CLUSTER', 'INFO')).every((info) => info.includes('state:ok')) &&
        new Set((await callAll(this.nodes, 'CLUSTER', 'INFO')).map(epochOf)).size === 1 &&
        (await callAll(this.nodes, 'CLUSTER', 'NODES')).every((nodes) => replicaLine.test(nodes)) &&
        new Set((await callAll(this.nodes, 'CLUSTER', 'SLOTS')).map(primariesOf)).size === 1 &&
        isInSync(this.replica!),
      SET_UP_MS,
    );
  }
}

/** A primary and its replica, under three sentinels. */
export class SentinelSet extends Deployment {
  private sentinels: RedisNode[] = [];

  override get port() {
    return this.sentinels[0]!.server.port;
  }

  protected async start() {
    const [primary, replica] = await Promise.all([
      this.startNode(SYNC_AT_ONCE),
      this.startNode(SYNC_AT_ONCE),
    ]);
    this.primaries.push(primary);
    this.replica = replica;
    await call(replica, 'REPLICAOF', host, primary.server.port);
    await until(() => isInSync(replica), SET_UP_MS);
    const config = [
      `sentinel monitor ${SERVICE} ${host} ${primary.server.port} 2`,
      // So long that a loaded machine causes no failover.
      `sentinel down-after-milliseconds ${SERVICE} 60000`,
    ];
    this.sentinels = await Promise.all([0, 1, 2].map(() => this.startNode(['--sentinel'], config)));
  }

  /** Promotes the replica, and resolves when every sentinel names it. The old primary goes on as one. */
  async failOver(beforehand?: () => Promise<unknown>) {
    const leader = this.sentinels[0]!;
    await until(async () => {
      const peers = await callAll(this.sentinels, 'SENTINEL', 'SENTINELS', SERVICE);
      const replicas: string[][] = await call(leader, 'SENTINEL', 'REPLICAS', SERVICE);
      const isFit = (fields: string[]) => /flags,slave,.*master-link-status,ok/.test(String(fields));
      return peers.every(({ length }) => length === 2) && replicas.some(isFit);
    }, SET_UP_MS);
    await beforehand?.();
    await until(() => call(leader, 'SENTINEL', 'FAILOVER', SERVICE).catch(() => false), SET_UP_MS);
    const isNamed = (fields: string[]) => String(fields).includes(`,port,${this.replica!.server.port},`);
    await until(
      async () => (await callAll(this.sentinels, 'SENTINEL', 'MASTER', SERVICE)).every(isNamed),
      SET_UP_MS,
    );
    this.swapRoles();
  }

  /** The replica misses every write from here on, as one that lags would miss the last few. */
  async stopReplication() {
    await call(this.replica!, 'CONFIG', 'SET', 'masterauth', 'not the password');
    await call(this.replica!, 'CLIENT', 'KILL', 'TYPE', 'master');
  }
}
