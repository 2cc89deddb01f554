import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import type { Redis } from 'ioredis';
import type { Workload } from '../harness/workload.js';

export interface ClientOptions {
  enableAutoPipelining?: boolean;
}

const host = '127.0.0.1';

/** Starts a server that ends with this process, and gives a way to connect to it. */
export async function startServer(): Promise<(options?: ClientOptions) => Promise<Redis>> {
  const probe = createServer().listen(0, host);
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  const server = spawn('redis-server', ['--bind', host, '--port', `${port}`, '--save', ''], {
    cwd: tmpdir(),
  });
  process.on('exit', () => server.kill('SIGKILL')).on('SIGTERM', () => process.exit(1));
  await new Promise((resolve, reject) => {
    server.stdout.on('data', (log) => /ready to accept/i.test(String(log)) && resolve(log));
    server.on('exit', () => reject(new Error('redis-server did not start')));
  });
  const { Redis } = await import('ioredis');
  return async (options) => {
    const client = new Redis({ host, port, ...options });
    await once(client, 'ready');
    return client;
  };
}

const hasServer = spawnSync('redis-server', ['--version']).status === 0;
if (!hasServer) console.warn('Skipping the Redis workloads, which need redis-server on the PATH.\n');

export const ifServer = (workloads: Workload[]): Workload[] => (hasServer ? workloads : []);
