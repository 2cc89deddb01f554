import { describe } from '@jest/globals';
import { setTimeout as sleep } from 'node:timers/promises';
import { hasRedisServer } from '../../examples/redis-bank/redis-server.js';

/** Without redis-server these specs are skipped, except under CI, where they fail. */
export const describeWithRedis = process.env.CI || hasRedisServer() ? describe : describe.skip;

/** Waits for an effect rather than for a time, so that a loaded machine only makes the spec slower. */
export async function until<T>(what: string, look: () => T | false | undefined): Promise<T> {
  const deadline = performance.now() + 15_000;
  while (performance.now() < deadline) {
    const found = look();
    if (found) return found;
    await sleep(5);
  }
  throw new Error(`Gave up waiting until ${what}`);
}
