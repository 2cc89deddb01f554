// Two gateway processes, their Redis and the mock model API, all on loopback.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { type RedisServer, startRedisServer } from '../../redis-bank/redis-server.js';
import { GatewayProcess } from './gateway-process.js';
import { ModelApi } from './model-api.js';

/** Far shorter than the service's defaults, so that a run can wait them out. */
export const LEASE = 1500;
export const MODEL_TIMEOUT = 1500;

export class Deployment {
  readonly model = new ModelApi();
  /** Every process that was started, also those that have ended. */
  readonly gateways: GatewayProcess[] = [];

  readonly #dataFolder = mkdtempSync(join(tmpdir(), 'unpark-gateway-'));
  #redis: RedisServer | undefined;
  #modelUrl = '';

  constructor(readonly openingBalances: Record<string, number>) {}

  async start(): Promise<void> {
    this.#modelUrl = await this.model.start();
    await this.startRedis();
    await this.withRedis(async (redis) => {
      for (const [tenantId, balance] of Object.entries(this.openingBalances)) {
        await redis.hset(`wallet:{${tenantId}}`, { balance });
      }
    });
    await Promise.all([this.startGateway(), this.startGateway()]);
  }

  get redisUrl(): string {
    if (!this.#redis) throw new Error('Redis has not been started');
    return `redis://127.0.0.1:${this.#redis.port}`;
  }

  /** The processes to which a load balancer would send requests. */
  get liveGateways(): GatewayProcess[] {
    return this.gateways.filter(({ url, wasKilled }) => url !== '' && !wasKilled);
  }

  startGateway(): Promise<void> {
    const gateway = new GatewayProcess({
      REDIS_URL: this.redisUrl,
      MODEL_URL: this.#modelUrl,
      LEASE: String(LEASE),
      MODEL_TIMEOUT: String(MODEL_TIMEOUT),
    });
    this.gateways.push(gateway);
    return gateway.listening;
  }

  /** After `killRedis`, it starts on the same port and from the same data. */
  async startRedis(): Promise<void> {
    const flags = ['--dir', this.#dataFolder, '--appendonly', 'yes', '--appendfsync', 'always'];
    this.#redis = await startRedisServer(flags, this.#redis?.port);
  }

  async killRedis(): Promise<void> {
    await this.#redis?.stop();
  }

  async withRedis<T>(use: (redis: Redis) => Promise<T>): Promise<T> {
    const redis = new Redis(this.redisUrl);
    try {
      return await use(redis);
    } finally {
      redis.disconnect();
    }
  }

  async terminateGateways(): Promise<void> {
    await Promise.all(this.liveGateways.map((gateway) => gateway.terminate()));
  }

  async stop(): Promise<void> {
    await Promise.all(this.gateways.map((gateway) => gateway.kill()));
    await this.killRedis();
    this.model.stop();
    rmSync(this.#dataFolder, { recursive: true, force: true });
  }
}
