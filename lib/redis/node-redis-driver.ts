import { anyOf, type Driver, type Emitter, hasMethods } from './driver.js';

interface ScriptInput {
  keys: string[];
  arguments: string[];
}

interface NodeRedis extends Emitter {
  readonly isOpen: boolean;
  readonly isReady?: boolean;
  readonly options?: { socket?: object; legacyMode?: boolean };
  /** A cluster has these three. */
  readonly masters?: unknown[];
  nodeClient(node: unknown): NodeRedis | Promise<NodeRedis>;
  sendCommand(firstKey: string | undefined, isReadonly: boolean, args: string[]): Promise<unknown>;
  eval(script: string, input: ScriptInput): Promise<unknown>;
  evalSha(sha: string, input: ScriptInput): Promise<unknown>;
  duplicate(overrides: object): NodeRedis;
  connect(): Promise<unknown>;
  subscribe(channel: string, listener: (text: string) => void): Promise<unknown>;
  /** Version 4 has only `disconnect`. */
  destroy?(): unknown;
  disconnect(): unknown;
}

export function isNodeRedis(client: unknown): client is NodeRedis {
  // In legacy mode the commands take callbacks, and return nothing.
  return hasMethods(client, 'evalSha', 'duplicate', 'connect') && !(client as NodeRedis).options?.legacyMode;
}

async function destroy(client: NodeRedis | undefined): Promise<void> {
  try {
    await (client?.destroy ? client.destroy() : client?.disconnect());
  } catch {
    // It had closed already.
  }
}

/** A single client emits the first when it is closed, and a cluster the second. */
const END_EVENTS = ['end', 'disconnect'];

export function nodeRedisDriver(client: NodeRedis): Driver {
  // A cluster of version 4 sends a script to any node, unless it is told the key.
  const needsRouting = 'masters' in client && !client.destroy;
  return {
    isReady: () => client.isReady ?? client.isOpen,
    hasEnded: () => client.isOpen === false,
    // Only a Sentinel client sends again by itself.
    resendMark: () => ('getSentinelNode' in client ? {} : undefined),
    send: (command, script, keys, args) =>
      needsRouting
        ? client.sendCommand(keys[0], false, [command, script, String(keys.length), ...keys, ...args])
        : client[command === 'eval' ? 'eval' : 'evalSha'](script, { keys, arguments: args }),
    subscribe(channel, listener) {
      const dropped = (): void => listener.dropped();
      const stop = new AbortController();
      let subscriber: NodeRedis | undefined;
      const open = async (): Promise<void> => {
        const source = client.masters ? await client.nodeClient(anyOf(client.masters)) : client;
        if (stop.signal.aborted) return;
        // The signal reaches a socket that is still connecting, which closing the client does not.
        const socket = { ...source.options?.socket, reconnectStrategy: false, signal: stop.signal };
        subscriber = source.duplicate({ socket, clientSideCache: undefined });
        subscriber.on('error', dropped);
        await subscriber.connect();
        await subscriber.subscribe(channel, (text) => listener.message(text));
        listener.subscribed();
      };
      open().catch(dropped);
      for (const event of END_EVENTS) client.on(event, dropped);
      return () => {
        for (const event of END_EVENTS) client.off(event, dropped);
        void destroy(subscriber);
        stop.abort();
      };
    },
  };
}
