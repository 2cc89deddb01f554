import { basename } from 'node:path';
import { afterAll, afterEach, describe, expect, test } from '@jest/globals';
import { hasRedisServer, INSTALL_HINT, startRedisServer } from '../../../examples/redis-bank/redis-server.js';
import type { DefaultsOptions } from '../../../lib/index.js';
import {
  RedisKeyedMutex,
  type RedisKeyedMutexOptions,
  type RedisOptions,
  RedisRateLimiter,
  type RedisRateLimiterOptions,
  RedisSemaphore,
} from '../../../lib/redis/index.js';
import { disconnect, type Flavor, ioredis } from './clients.js';
import { type Deployment, type RedisNode, SingleServer } from './deployments.js';
import { Relay } from './relay.js';
import { until } from './until.js';

export { until };

const isInstalled = hasRedisServer();

/** `describe`, for specs that need redis-server. Without it they are skipped aloud, and under CI they fail. */
export function describeRedis(title: string, body: () => void) {
  if (isInstalled) return describe(title, body);
  const missing = `redis-server is not installed. ${INSTALL_HINT}`;
  if (process.env.CI) return test(title, () => Promise.reject(new Error(missing)));
  process.stderr.write(
    `Skipped spec/redis/${basename(expect.getState().testPath!)}, "${title}": ${missing}\n`,
  );
  describe.skip(title, body);
}

/** What a promise rejects with. */
export const failure = (promise: Promise<unknown>): Promise<any> =>
  promise.then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  );

export const aborted = (signal: AbortSignal) => until(() => signal.aborted).then(() => signal.reason);

/** Blocks the event loop, as a long collection or a suspended machine would. */
export const stall = (ms: number) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

/** Clients for the enclosing `describe`, by default of a server of its own. Whatever a test makes is closed after it. */
export class Rig {
  private cleanups: (() => unknown)[] = [];
  private readonly spareClients: any[] = [];

  constructor(
    private readonly flavor: Flavor = ioredis,
    readonly deployment: Deployment = new SingleServer(),
  ) {
    afterAll(() => Promise.all(this.spareClients.map(disconnect)));
    afterEach(async () => {
      this.thaw();
      for (const cleanup of this.cleanups.splice(0).reverse()) await cleanup();
      await deployment.onPrimaries('FLUSHALL');
    });
  }

  get server() {
    return this.deployment.primaries[0]!.server;
  }

  get admin() {
    return this.deployment.primaries[0]!.admin;
  }

  defer(cleanup: () => unknown) {
    this.cleanups.push(cleanup);
  }

  async client(port = this.deployment.port, options?: object, flavor = this.flavor) {
    const isReused = flavor.isSlowToMake && options === undefined;
    const client = (isReused && this.spareClients.pop()) || (await flavor.connect(port, options));
    this.defer(() => (isReused && client.isOpen ? this.spareClients.push(client) : disconnect(client)));
    return client;
  }

  closing<T extends { close(): unknown }>(closable: T): T {
    this.defer(() => closable.close());
    return closable;
  }

  /** Each of these three has a client of its own, as another process would. */
  async locks(options?: RedisKeyedMutexOptions, port?: number) {
    return this.closing(new RedisKeyedMutex(await this.client(port), options));
  }

  async semaphore(permits: number, options?: RedisOptions & DefaultsOptions, port?: number) {
    return this.closing(new RedisSemaphore(await this.client(port), 'pool', permits, options));
  }

  async rate(options: RedisRateLimiterOptions, port?: number) {
    return this.closing(new RedisRateLimiter(await this.client(port), 'api', options));
  }

  async relay() {
    return this.closing(await Relay.to(this.server.port));
  }

  freeze() {
    this.server.process.kill('SIGSTOP');
  }

  thaw() {
    this.server.process.kill('SIGCONT');
  }

  /** Kills the server, and starts an empty one on the same port. */
  async restart(whileDown?: () => Promise<unknown>) {
    await this.server.stop();
    try {
      await whileDown?.();
    } finally {
      this.deployment.primaries[0]!.server = await startRedisServer([], this.server.port);
    }
  }

  async keys(): Promise<string[]> {
    return (await this.deployment.onPrimaries('KEYS', '*')).flat();
  }

  /** The members of every line. */
  async members(): Promise<string[]> {
    const ofNode = async ({ admin }: RedisNode) =>
      Promise.all((await admin.keys('*')).map((key) => admin.zrange(key, '0', '-1')));
    return (await Promise.all(this.deployment.primaries.map(ofNode))).flat(2);
  }

  /** Resolves once the server has exactly this many places in line. */
  queued(count: number) {
    return until(
      async () => (await this.members()).filter((name) => name.startsWith('wait:')).length === count,
    );
  }

  /** Resolves once the server has no key. The default patience is less than the default lease. */
  idle(patience = 5000) {
    return until(async () => (await this.keys()).length === 0, patience);
  }

  /** How many connections listen for this package's messages. */
  async subscribers() {
    const ofNode = async ({ admin }: RedisNode) => {
      const channels = (await admin.pubsub('CHANNELS', 'unpark:*')) as string[];
      const counts = channels.length > 0 ? await admin.pubsub('NUMSUB', ...channels) : [];
      return counts.filter((count) => typeof count === 'number');
    };
    return (await Promise.all(this.deployment.nodes.map(ofNode)))
      .flat()
      .reduce((sum, count) => sum + count, 0);
  }

  subscribed(count: number) {
    return until(async () => (await this.subscribers()) === count);
  }

  /** How many scripts the server has been asked to run so far. */
  async scriptCalls() {
    const calls = String(await this.deployment.onPrimaries('INFO', 'commandstats')).matchAll(
      /cmdstat_eval(?:sha)?:calls=(\d+)/g,
    );
    return [...calls].reduce((sum, [, count]) => sum + Number(count), 0);
  }
}
