import { anyOf, type Driver, type Emitter, hasMethods, type Tracked } from './driver.js';

interface ScriptInput {
  keys: string[];
  arguments: string[];
}

interface ServerAddress {
  host: string;
  port: number;
}

interface NodeRedis extends Emitter {
  readonly isOpen: boolean;
  readonly isReady?: boolean;
  readonly options?: { socket?: object; legacyMode?: boolean };
  /** A cluster has these three. */
  readonly masters?: unknown[];
  nodeClient(node: unknown): NodeRedis | Promise<NodeRedis>;
  sendCommand(firstKey: string | undefined, isReadonly: boolean, args: string[]): Promise<unknown>;
  /** A Sentinel client has these three. Version 5 has no `duplicate`. */
  getMasterNode?(): ServerAddress | undefined;
  readonly commandOptions?: unknown;
  _execute(isReadonly: boolean, use: (primary: NodeRedis) => NodeRedis): Promise<NodeRedis>;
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
  const isClient = hasMethods(client, 'duplicate') || hasMethods(client, 'getMasterNode');
  // In legacy mode the commands take callbacks, and return nothing.
  return isClient && hasMethods(client, 'evalSha', 'connect') && !(client as NodeRedis).options?.legacyMode;
}

async function destroy(client: NodeRedis | undefined): Promise<void> {
  try {
    await (client?.destroy ? client.destroy() : client?.disconnect());
  } catch {
    // It had closed already.
  }
}

/** The single client under a cluster or Sentinel client. It ends with its owner, or when its server is replaced. */
function singleClientOf(client: NodeRedis): NodeRedis | Promise<NodeRedis> {
  if (client.masters) return client.nodeClient(anyOf(client.masters));
  return client.getMasterNode ? client._execute(false, (primary) => primary) : client;
}

/** A view of a Sentinel client that reports each attempt. No event does that, but each attempt reads `commandOptions`. */
function reportingAttempts(sentinel: NodeRedis, onAttempt: () => void): NodeRedis {
  const get = (): unknown => {
    onAttempt();
    return sentinel.commandOptions;
  };
  return Object.create(sentinel, { commandOptions: { get } }) as NodeRedis;
}

/** Only a Sentinel client resends by itself. */
function trackDelivery(sentinel: NodeRedis, tracked: Tracked): NodeRedis {
  const addresses: string[] = [];
  tracked.delivery = () => {
    const attemptsAtLastServer = addresses.filter((address) => address === addresses.at(-1));
    return attemptsAtLastServer.length > 1 ? 'repeated' : 'once';
  };
  return reportingAttempts(sentinel, () => addresses.push(JSON.stringify(sentinel.getMasterNode!())));
}

type Send = (sender: NodeRedis) => Promise<unknown>;

/**
 * In a Sentinel client of version 5, a command that is waiting for the connection is overtaken by later ones.
 * So this gives the client a command only when the previous one has reached the connection.
 */
function keepingOrder(): (sentinel: NodeRedis, send: Send) => Promise<unknown> {
  let previousHasStarted: Promise<void> = Promise.resolve();
  return (sentinel, send) =>
    new Promise((resolve, reject) => {
      const turn = previousHasStarted;
      previousHasStarted = new Promise((started) => {
        turn
          .then(() => send(reportingAttempts(sentinel, started)))
          .finally(started)
          .then(resolve, reject);
      });
    });
}

export function nodeRedisDriver(client: NodeRedis): Driver {
  const isCluster = 'masters' in client;
  // A cluster of version 4 sends a script to any node, unless it is told the key.
  const needsRouting = isCluster && !client.destroy;
  const sendInOrder = client.getMasterNode && !hasMethods(client, 'duplicate') ? keepingOrder() : undefined;
  return {
    isCluster,
    isReady: () => client.isReady ?? client.isOpen,
    hasEnded: () => client.isOpen === false,
    send(command, script, keys, args, { tracked }) {
      if (needsRouting) {
        return client.sendCommand(keys[0], false, [command, script, String(keys.length), ...keys, ...args]);
      }
      const method = command === 'eval' ? 'eval' : 'evalSha';
      const send: Send = (sender) => sender[method](script, { keys, arguments: args });
      const sender = tracked && client.getMasterNode ? trackDelivery(client, tracked) : client;
      return sendInOrder ? sendInOrder(sender, send) : send(sender);
    },
    followPrimary(connected) {
      if (!client.getMasterNode) return;
      const report = (node: ServerAddress | undefined): void => {
        if (node) connected(`${node.host} ${node.port}`);
      };
      client.on('topology-change', (event: unknown) => {
        const { type, node } = event as { type: string; node: ServerAddress };
        if (type === 'MASTER_CHANGE') report(node);
      });
      report(client.getMasterNode());
    },
    subscribe(channel, listener) {
      const dropped = (): void => listener.dropped();
      const stop = new AbortController();
      let source: NodeRedis | undefined;
      let subscriber: NodeRedis | undefined;
      const open = async (): Promise<void> => {
        source = await singleClientOf(client);
        if (stop.signal.aborted || !source.isOpen) return dropped();
        source.on('end', dropped);
        // Closing a client does not close a socket that is still connecting, but this signal does.
        const socket = { ...source.options?.socket, reconnectStrategy: false, signal: stop.signal };
        subscriber = source.duplicate({ socket, clientSideCache: undefined });
        subscriber.on('error', dropped);
        await subscriber.connect();
        await subscriber.subscribe(channel, (text) => listener.message(text));
        listener.subscribed();
      };
      open().catch(dropped);
      return () => {
        source?.off('end', dropped);
        void destroy(subscriber);
        stop.abort();
      };
    },
  };
}
