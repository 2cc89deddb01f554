import { basename } from 'node:path';
import { setTimeout as delay } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, describe, expect, test } from '@jest/globals';
import type { Redis } from 'ioredis';
import {
  hasRedisServer,
  INSTALL_HINT,
  type RedisServer,
  startRedisServer,
} from '../../../examples/redis-bank/redis-server.js';
import {
  RedisKeyedMutex,
  type RedisOptions,
  RedisRateLimiter,
  type RedisRateLimiterOptions,
  RedisSemaphore,
} from '../../../lib/redis/index.js';
import { disconnect, type Flavor, ioredis } from './clients.js';
import { Relay } from './relay.js';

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

export async function until(condition: () => unknown, patience = 15_000) {
  const deadline = performance.now() + patience;
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(`Still false after ${patience} ms: ${condition}`);
    await delay(3);
  }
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

/** A server for the enclosing `describe`. Whatever a test makes through this is closed after it. */
export class Rig {
  server!: RedisServer;
  admin!: Redis;
  private cleanups: (() => unknown)[] = [];

  constructor(private readonly flavor: Flavor = ioredis) {
    beforeAll(async () => {
      this.server = await startRedisServer();
      this.admin = await ioredis.connect(this.server.port);
    });
    afterEach(async () => {
      this.thaw();
      for (const cleanup of this.cleanups.splice(0).reverse()) await cleanup();
      await this.admin.flushall();
    });
    afterAll(async () => {
      this.admin.disconnect();
      await this.server.stop();
    });
  }

  defer(cleanup: () => unknown) {
    this.cleanups.push(cleanup);
  }

  async client(port = this.server.port, options?: object) {
    const client = await this.flavor.connect(port, options);
    this.defer(() => disconnect(client));
    return client;
  }

  closing<T extends { close(): unknown }>(closable: T): T {
    this.defer(() => closable.close());
    return closable;
  }

  /** Each of these three has a client of its own, as another process would. */
  async locks(options?: RedisOptions, port?: number) {
    return this.closing(new RedisKeyedMutex(await this.client(port), options));
  }

  async semaphore(permits: number, options?: RedisOptions) {
    return this.closing(new RedisSemaphore(await this.client(), 'pool', permits, options));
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
      this.server = await startRedisServer([], this.server.port);
    }
  }

  /** The members of every line on the server. */
  async members() {
    const keys = await this.admin.keys('*');
    return (await Promise.all(keys.map((key) => this.admin.zrange(key, '0', '-1')))).flat();
  }

  /** Resolves once the server has exactly this many places in line. */
  queued(count: number) {
    return until(
      async () => (await this.members()).filter((name) => name.startsWith('wait:')).length === count,
    );
  }

  /** Resolves once the server has no key. The default patience is less than the default lease. */
  idle(patience = 5000) {
    return until(async () => (await this.admin.keys('*')).length === 0, patience);
  }

  async subscribers() {
    return ((await this.admin.call('CLIENT', 'LIST', 'TYPE', 'pubsub')) as string).split('\n').length - 1;
  }

  subscribed(count: number) {
    return until(async () => (await this.subscribers()) === count);
  }

  /** How many scripts the server has been asked to run so far. */
  async scriptCalls() {
    const calls = (await this.admin.info('commandstats')).matchAll(/cmdstat_eval(?:sha)?:calls=(\d+)/g);
    return [...calls].reduce((sum, [, count]) => sum + Number(count), 0);
  }
}
