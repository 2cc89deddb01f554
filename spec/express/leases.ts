// A lock and a semaphore in the shape of the Redis ones: they answer a turn later, their guards have a
// fence and an async release, and the spec can take a lease away.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { RequestGuard } from '../../lib/express/index.js';
import { KeyedMutex, type WaitOptions } from '../../lib/index.js';

type Section = (guard: RequestGuard) => Promise<void>;

export class Leases {
  readonly local = new KeyedMutex<string>();
  /** Takes away the latest lease. */
  lose!: (error: unknown) => void;
  private fence = 0;

  /** @param rejectsAtOnce Whether a loss rejects the call before its callback has settled. */
  constructor(private readonly rejectsAtOnce = false) {}

  withPermit(fn: Section, options: WaitOptions) {
    return this.withLocks(['permit'], fn, options);
  }

  withLock(key: string, fn: Section, options: WaitOptions) {
    return this.withLocks([key], fn, options);
  }

  async withLocks(keys: string[], fn: Section, options: WaitOptions) {
    await nextTurn();
    const lease = new AbortController();
    await new Promise((resolve, reject) => {
      if (this.rejectsAtOnce) lease.signal.onabort = () => reject(lease.signal.reason);
      const section = (guard: RequestGuard) => {
        this.lose = (error) => lease.abort(error);
        const signal = AbortSignal.any([guard.signal, lease.signal]);
        return fn({ signal, fence: ++this.fence, released: false, release: async () => guard.release() });
      };
      this.local.withLocks(keys, section, options).then(resolve, reject);
    });
    lease.signal.throwIfAborted();
  }
}
