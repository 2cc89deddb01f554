// What differs between the client packages. Their quirks and private parts are used only in the two drivers.
// Neither package is imported: a client is recognized by its shape.

export type ScriptCommand = 'eval' | 'evalsha';

export interface Listener {
  subscribed(): void;
  message(text: string): void;
  /** The connection failed or was cut. It does not come back, and this may be called more than once. */
  dropped(): void;
}

/**
 * How a command got its answer. `once`: the server that answered ran it once. `repeated`: that server may
 * have run it before, and its reply was lost. `deposed`: that server is no longer the primary.
 */
export type Delivery = 'once' | 'repeated' | 'deposed';

export interface Tracked {
  /** Set by a driver whose client resends by itself. Call it as the answer comes. */
  delivery: (() => Delivery) | undefined;
}

export interface SendOptions {
  readonly tracked: Tracked | undefined;
  /** If a batch fails, its calls are sent one by one. So the client should not retry it for long. */
  readonly isBatch: boolean;
}

export interface Driver {
  readonly isCluster: boolean;
  /** Whether the client is connected, as far as it knows. */
  isReady(): boolean;
  /** Whether the client has been closed, or has given up reconnecting. */
  hasEnded(): boolean;
  send(
    command: ScriptCommand,
    script: string,
    keys: string[],
    args: string[],
    options: SendOptions,
  ): Promise<unknown>;
  /** For a Sentinel client: reports its primary's address now, if it has one, and at each later connection. */
  followPrimary(connected: (address: string) => void): void;
  /** Subscribes on a connection of its own, which ends with the user's client. Returns how to close it. */
  subscribe(channel: string, listener: Listener): () => void;
}

export interface Emitter {
  on(event: string, listener: (...args: string[]) => void): unknown;
  off(event: string, listener: () => void): unknown;
}

/** A cluster passes each message to all its nodes, so any will do. At random, so that a retry avoids a dead one. */
export function anyOf<T>(nodes: readonly T[]): T {
  if (nodes.length === 0) throw new Error('The cluster has no known node');
  return nodes[Math.floor(Math.random() * nodes.length)]!;
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === 'function');
}
