import type { Driver } from './driver.js';
import { Inbox } from './inbox.js';
import { ioredisDriver, isIoredis } from './ioredis-driver.js';
import { isNodeRedis, nodeRedisDriver } from './node-redis-driver.js';

/** One user's client, with what all primitives on it share: the subscriber and the loaded scripts. */
export class Backend {
  readonly inbox: Inbox;
  private readonly digests = new Map<string, string>();

  constructor(readonly driver: Driver) {
    this.inbox = new Inbox(driver);
  }

  /** Runs one of scripts.ts. The command is handed to the client before this returns, so calls keep their order. */
  async run(script: string, keys: string[], args: string[]): Promise<unknown> {
    const digest = this.digests.get(script);
    if (digest === undefined) {
      const { createHash } = process.getBuiltinModule('node:crypto');
      this.digests.set(script, createHash('sha1').update(script).digest('hex'));
    } else {
      try {
        return await this.driver.send('evalsha', digest, keys, args);
      } catch (error) {
        if (!(error as Partial<Error> | undefined)?.message?.startsWith('NOSCRIPT')) throw error;
      }
    }
    return this.driver.send('eval', script, keys, args);
  }
}

/** By kind only: a string here is most likely a URL, which may hold a password. */
function describe(value: unknown): string {
  if (value == null) return String(value);
  if (typeof value !== 'object') return `a ${typeof value}`;
  return `an instance of ${value.constructor?.name || 'Object'}`;
}

function driverFor(client: unknown): Driver {
  if (isIoredis(client)) return ioredisDriver(client);
  if (isNodeRedis(client)) return nodeRedisDriver(client);
  throw new TypeError(
    `client must be a client or cluster from "ioredis" or "redis" (not a pool, nor in legacy mode), got ${describe(client)}`,
  );
}

const backends = new WeakMap<object, Backend>();

export function backendOf(client: object): Backend {
  let backend = backends.get(client);
  if (!backend) backends.set(client, (backend = new Backend(driverFor(client))));
  return backend;
}
