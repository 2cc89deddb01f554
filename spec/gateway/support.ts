import { describe } from '@jest/globals';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasRedisServer } from '../../examples/redis-bank/redis-server.js';

/** Without redis-server these specs are skipped, except under CI, where they fail. */
export const describeWithRedis = process.env.CI || hasRedisServer() ? describe : describe.skip;

/** Waits for an effect rather than for a time, so that a loaded machine only makes the spec slower. */
export async function until(what: string, hasHappened: () => boolean) {
  const deadline = performance.now() + 15_000;
  while (!hasHappened()) {
    if (performance.now() > deadline) throw new Error(`Gave up waiting until ${what}`);
    await sleep(5);
  }
}
