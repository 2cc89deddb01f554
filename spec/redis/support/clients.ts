import { Redis } from 'ioredis';
import { createClient } from 'redis';

const host = '127.0.0.1';
const RECONNECT_MS = 20;

export interface Flavor {
  name: string;
  connect(port: number, options?: object): Promise<any>;
}

export const ioredis: Flavor = {
  name: 'ioredis',
  async connect(port, options) {
    const retries = { retryStrategy: () => RECONNECT_MS, maxRetriesPerRequest: null };
    const client = new Redis({ host, port, lazyConnect: true, ...retries, ...options });
    await client.on('error', () => {}).connect();
    return client;
  },
};

export const nodeRedis: Flavor = {
  name: 'redis',
  async connect(port, options) {
    const client = createClient({
      socket: { host, port, reconnectStrategy: () => RECONNECT_MS },
      ...options,
    });
    await client.on('error', () => {}).connect();
    return client;
  },
};

export const flavors = [ioredis, nodeRedis];

export const configured = (flavor: Flavor, options: object): Flavor => ({
  name: `${flavor.name} ${JSON.stringify(options)}`,
  connect: (port) => flavor.connect(port, options),
});

export async function disconnect(client: any) {
  if (client.isOpen !== false) await (client.destroy ? client.destroy() : client.disconnect());
}

export const isReady = (client: any): boolean => client.isReady ?? client.status === 'ready';
