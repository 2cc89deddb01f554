// A throwaway redis-server on a free loopback port, which keeps nothing on disk.
import { type ChildProcess, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const INSTALL_HINT = 'Install it with `apt-get install redis-server` or `brew install redis`.';

export interface RedisServer {
  port: number;
  process: ChildProcess;
  stop(): Promise<void>;
}

export function hasRedisServer(): boolean {
  return spawnSync('redis-server', ['--version']).status === 0;
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

export async function startRedisServer(flags: string[] = [], port?: number): Promise<RedisServer> {
  port ??= await freePort();
  const dir = mkdtempSync(join(tmpdir(), 'unpark-redis-'));
  const address = ['--bind', '127.0.0.1', '--port', String(port)];
  const child = spawn('redis-server', [...address, '--dir', dir, '--save', '', ...flags]);
  const kill = (): boolean => child.kill('SIGKILL');
  process.on('exit', kill);
  const exited = once(child, 'close').then(() => {
    process.off('exit', kill);
    rmSync(dir, { recursive: true, force: true });
  });
  let log = '';
  await new Promise<void>((resolve, reject) => {
    child.stdout.on('data', (chunk) => /ready to accept/i.test((log += chunk)) && resolve());
    exited.then(() => reject(new Error(`redis-server did not start:\n${log}`)), reject);
  });
  return { port, process: child, stop: () => (kill(), exited) };
}
