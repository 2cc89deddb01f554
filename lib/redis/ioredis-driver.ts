import { anyOf, type Driver, type Emitter, hasMethods } from './driver.js';

interface Ioredis extends Emitter {
  readonly status: string;
  readonly stream?: unknown;
  /** Only a cluster has this. */
  nodes?(role: 'master'): Ioredis[];
  eval(script: string, keyCount: number, rest: string[]): Promise<unknown>;
  evalsha(sha: string, keyCount: number, rest: string[]): Promise<unknown>;
  duplicate(overrides: object): Ioredis;
  subscribe(channel: string): Promise<unknown>;
  disconnect(): void;
}

export function isIoredis(client: unknown): client is Ioredis {
  return hasMethods(client, 'evalsha', 'duplicate', 'defineCommand') && 'status' in (client as object);
}

export function ioredisDriver(client: Ioredis): Driver {
  return {
    isReady: () => client.status === 'ready',
    hasEnded: () => client.status === 'end',
    // A cluster retries on connections that it does not show.
    resendMark: () => (client.nodes ? {} : client.stream),
    send: (command, script, keys, args) => client[command](script, keys.length, keys.concat(args)),
    subscribe(channel, listener) {
      const dropped = (): void => listener.dropped();
      const subscriber = (client.nodes ? anyOf(client.nodes('master')) : client).duplicate({
        lazyConnect: true,
        enableOfflineQueue: true,
        enableReadyCheck: false,
        retryStrategy: null,
        sentinelRetryStrategy: null,
        disconnectTimeout: 0,
      });
      subscriber.on('error', dropped);
      subscriber.on('end', dropped);
      subscriber.on('message', (_channel, text) => listener.message(text));
      subscriber.subscribe(channel).then(() => listener.subscribed(), dropped);
      // Not "end", which a client that is closed while it reconnects may never emit.
      client.on('close', dropped);
      return () => {
        client.off('close', dropped);
        if (subscriber.status !== 'end') subscriber.disconnect();
      };
    },
  };
}
