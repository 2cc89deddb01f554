// A user's module in a project that has `using`.
import { Mutex } from 'unpark';
import type { RedisKeyedMutex } from 'unpark/redis';

export async function hold(locks: RedisKeyedMutex): Promise<boolean> {
  using local = await new Mutex().lock();
  await using remote = await locks.lock('key');
  return local.released || remote.released;
}
