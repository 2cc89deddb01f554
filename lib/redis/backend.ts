import { now } from '../core/clock.js';
import { Batcher } from './batcher.js';
import type { Driver } from './driver.js';
import { messageOf } from './errors.js';
import { ioredisDriver, isIoredis } from './ioredis-driver.js';
import { isNodeRedis, nodeRedisDriver } from './node-redis-driver.js';
import { Subscriber } from './subscriber.js';

/** How soon a script that the server could not run is sent again. */
export const RETRY_AFTER_MS = 100;

/**
 * After a Sentinel failover, the old primary goes on granting until each client has left it. Sentinels tell all
 * clients within this time, so a client that has moved to the new primary lets no call in until it has passed.
 */
const HANDOVER_MS = 2000;

/** What a cluster answers during a migration, bare or as the client reports it once it has given up. */
const SLOT_MOVING = /^(TRYAGAIN |ASK |MOVED |Too many Cluster redirections(?!.*(closed|CLUSTERDOWN)))/;

/** One user's client, with what all primitives on it share: the batcher and the subscriber. */
export class Backend {
  readonly batcher: Batcher;
  readonly subscriber: Subscriber;
  /** Until when grants are held back after a Sentinel failover. Zero if there has been none. */
  handoverEndsAt = 0;

  constructor(readonly driver: Driver) {
    this.batcher = new Batcher(driver);
    this.subscriber = new Subscriber(driver);
    let primary: string | undefined;
    driver.followPrimary((address) => {
      if (primary !== undefined && address !== primary) this.handoverEndsAt = now() + HANDOVER_MS;
      primary = address;
    });
  }

  /** Whether `error` says that a script has not run because its slot is moving to another node. */
  isSlotMoving(error: unknown): boolean {
    return this.driver.isCluster && SLOT_MOVING.test(messageOf(error));
  }
}

/** Names only the type, because a string here is most likely a URL, which may hold a password. */
function describe(value: unknown): string {
  if (value == null) return String(value);
  if (typeof value !== 'object') return `a ${typeof value}`;
  return `an instance of ${value.constructor?.name || 'Object'}`;
}

function driverFor(client: unknown): Driver {
  if (isIoredis(client)) return ioredisDriver(client);
  if (isNodeRedis(client)) return nodeRedisDriver(client);
  throw new TypeError(
    `client must be a client, cluster or Sentinel client from "ioredis" or "redis" (not a pool, nor in legacy mode), got ${describe(client)}`,
  );
}

const backends = new WeakMap<object, Backend>();

export function backendOf(client: object): Backend {
  let backend = backends.get(client);
  if (!backend) {
    backend = new Backend(driverFor(client));
    backends.set(client, backend);
  }
  return backend;
}
