import { readFileSync } from 'node:fs';
import { expect } from '@jest/globals';
import { portOf } from '../../../lib/core/source.js';
import { RedisKeyedMutex, RedisRateLimiter, RedisSemaphore } from '../../../lib/redis/index.js';
import type { Deployment } from './deployments.js';
import { type Rig, until } from './rig.js';

/** Runs the manual's `ACL SETUSER` line as it is written, on every node, and gives the user's login. */
export async function createDocumentedUser(deployment: Deployment) {
  const lines = readFileSync('docs/redis.md', 'utf8').match(/^ACL SETUSER .*$/gm)!;
  expect(lines).toHaveLength(1);
  const [command, ...args] = lines[0].split(' ');
  for (const { admin } of deployment.nodes) {
    await admin.call(command!, ...args);
    await admin.call('ACL', 'LOG', 'RESET');
  }
  return { username: args[1]!, password: args.find((rule) => rule.startsWith('>'))!.slice(1) };
}

/** Takes `client` through every script and a subscription, and expects that no script was refused anything. */
export async function useEverything(rig: Rig, client: any) {
  const locks = rig.closing(new RedisKeyedMutex(client, { shard: () => 'one' }));
  const semaphore = rig.closing(new RedisSemaphore(client, 'pool', 1));
  const rate = rig.closing(new RedisRateLimiter(client, 'api', { limit: 1, interval: 5 }));
  const guards = [await locks.lockAll(['a', 'b']), await semaphore.acquire({ key: 'acme' })];
  const waits = [locks.withLocks(['b', 'c'], () => {}), semaphore.withPermit(() => {}, { key: 'acme' })];
  await rig.subscribed(1);
  await Promise.all([
    rate.pauseFor(5),
    rate.acquire(),
    rate.acquire(),
    ...guards.map((guard) => guard.release()),
  ]);
  await Promise.all(waits);
  // Enough calls in one turn to make a batch.
  await Promise.all(['a', 'b', 'c', 'd', 'e'].map((key) => locks.withLock(key, () => {})));
  const grant = await portOf(rate)!.ask({ weight: 1, signal: new AbortController().signal, onQueued() {} });
  grant.start();
  grant.setCost(0);
  await rate.close();
  await until(async () => (await rig.keys()).length === 0);
  for (const { admin } of rig.deployment.nodes) {
    expect(String(await admin.call('ACL', 'LOG'))).not.toMatch(/context,lua/);
  }
}
