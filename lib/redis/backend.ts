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

  /**
   * Runs one of scripts.ts. The client has the command before this returns, so calls keep their order.
   * It takes callbacks because each promise on the way of a lock shows in the benchmark.
   */
  run(
    script: string,
    keys: string[],
    args: string[],
    onReply: (reply: unknown) => void,
    onFailure: (error: unknown) => void,
  ): void {
    const sendWhole = (): void => void this.driver.send('eval', script, keys, args).then(onReply, onFailure);
    const digest = this.digests.get(script);
    if (digest === undefined) {
      const { createHash } = process.getBuiltinModule('node:crypto');
      this.digests.set(script, createHash('sha1').update(script).digest('hex'));
      return sendWhole();
    }
    this.driver.send('evalsha', digest, keys, args).then(onReply, (error: Partial<Error> | undefined) => {
      if (error?.message?.startsWith('NOSCRIPT')) sendWhole();
      else onFailure(error);
    });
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
