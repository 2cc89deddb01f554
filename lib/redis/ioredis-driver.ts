import { anyOf, type Delivery, type Driver, type Emitter, hasMethods } from './driver.js';

type ScriptCalls<R> = Record<
  'eval' | 'evalsha',
  (script: string, keyCount: number, ...rest: (string | string[])[]) => R
>;

interface Ioredis extends Emitter, ScriptCalls<Promise<unknown>> {
  readonly status: string;
  readonly stream?: { writable: boolean; remoteAddress?: string; remotePort?: number };
  readonly options?: { host?: string; port?: number; sentinels?: unknown; enableAutoPipelining?: boolean };
  /** Only a cluster has this. */
  nodes?(role: 'master'): Ioredis[];
  pipeline(): ScriptCalls<{ exec(): Promise<[[error: Error | null, reply: unknown]]> }>;
  duplicate(overrides: object): Ioredis;
  subscribe(channel: string): Promise<unknown>;
  disconnect(): void;
}

export function isIoredis(client: unknown): client is Ioredis {
  return hasMethods(client, 'evalsha', 'duplicate', 'defineCommand') && 'status' in (client as object);
}

function addressOf({ options = {}, stream }: Ioredis): string {
  return options.sentinels
    ? `${stream?.remoteAddress} ${stream?.remotePort}`
    : `${options.host} ${options.port}`;
}

const isWriting = ({ status, stream }: Ioredis): boolean => status === 'ready' && !!stream?.writable;

// After a disconnect, ioredis resends the commands that got no answer. A command that it had only queued is sent once.

function watchServer(client: Ioredis): (() => Delivery) | undefined {
  if (!isWriting(client)) return undefined;
  const socket = client.stream!;
  return () => (socket.writable ? 'once' : 'repeated');
}

function watchPrimaries(client: Ioredis): () => Delivery {
  const primaries = (): Ioredis[] => client.nodes?.('master') ?? [client];
  const links = primaries()
    .filter(isWriting)
    .map((primary) => ({ socket: primary.stream!, address: addressOf(primary) }));
  return () => {
    const cut = links.filter(({ socket }) => !socket.writable);
    if (cut.length === 0) return 'once';
    // When it hears of a failover, a Sentinel client closes its side of the connection, but still reads the last replies.
    if (client.stream === cut[0]!.socket) return 'deposed';
    const addresses = primaries().map(addressOf);
    return cut.some(({ address }) => addresses.includes(address)) ? 'repeated' : 'once';
  };
}

/**
 * The same cluster, seen with other options. While a slot migrates, Redis refuses a script on several of its keys,
 * and by default ioredis retries that for 1.6 s. If a later version ignores this view, a batch just waits that long.
 */
function withOneRetry(cluster: Ioredis): Ioredis {
  const options = {
    ...cluster.options,
    maxRedirections: 1,
    retryDelayOnTryAgain: 0,
    enableAutoPipelining: false,
  };
  return new Proxy(cluster, {
    get: (target, name): unknown => (name === 'options' ? options : Reflect.get(target, name)),
  });
}

export function ioredisDriver(client: Ioredis): Driver {
  const isCluster = client.nodes !== undefined;
  const watch = isCluster || client.options?.sentinels ? watchPrimaries : watchServer;
  // Version 5.8 picks a script's automatic pipeline by its digest, not its keys, and so mixes the nodes.
  const needsOwnPipeline = isCluster && client.options?.enableAutoPipelining;
  const batchClient = isCluster ? withOneRetry(client) : undefined;
  return {
    isCluster,
    isReady: () => client.status === 'ready',
    hasEnded: () => client.status === 'end',
    send(command, script, keys, args, { tracked, isBatch }) {
      if (tracked) tracked.delivery = watch(client);
      if (isBatch && batchClient && client.status === 'ready') {
        return batchClient[command](script, keys.length, keys, args);
      }
      if (needsOwnPipeline) {
        const pipeline = client.pipeline()[command](script, keys.length, keys, args);
        return pipeline.exec().then(([[error, reply]]) => (error ? Promise.reject(error) : reply));
      }
      // The client is slow to flatten arrays, but a spread of many keys would overflow the stack.
      return keys.length === 1
        ? client[command](script, 1, keys[0]!, ...args)
        : client[command](script, keys.length, keys, args);
    },
    followPrimary(connected) {
      if (!client.options?.sentinels) return;
      const report = (): void => {
        if (isWriting(client)) connected(addressOf(client));
      };
      client.on('ready', report);
      report();
    },
    subscribe(channel, listener) {
      const dropped = (): void => listener.dropped();
      const subscriber = (client.nodes ? anyOf(client.nodes('master')) : client).duplicate({
        lazyConnect: true,
        enableOfflineQueue: true,
        enableReadyCheck: false,
        retryStrategy: null,
        sentinelRetryStrategy: null,
        failoverDetector: false,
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
