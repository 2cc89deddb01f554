// What a request asks of a lock or semaphore.
import { RoutePermits } from './route-permits.js';
import type { RequestGuard, SectionArguments } from './types.js';

export interface Need {
  /** The lock or semaphore. */
  readonly source: object;
  /** Its keys. A permit without a key has the one key `''`. */
  readonly keys: readonly string[];
  readonly isPermit: boolean;
  /**
   * Whether `enter` calls an unchanged method of this package's own local lock. Such a lock needs no real
   * `AbortSignal`, and has no lease to lose.
   */
  readonly isPlain: boolean;
  /** Runs the callback under the hold. */
  enter(...section: SectionArguments): PromiseLike<unknown>;
}

/** Goes by shape, since the lock may come from another copy of the package. */
export function isLocal(source: object): source is { readonly queueLength: number } {
  return source instanceof RoutePermits || 'isLocked' in source || 'availablePermits' in source;
}

/** How many of the keys in `wanted` are among those in `held`. */
export function countSharedKeys(held: Need, wanted: Need): number {
  if (held.source !== wanted.source) return 0;
  const heldKeys = new Set(held.keys);
  return wanted.keys.filter((key) => heldKeys.has(key)).length;
}

/**
 * `guard`, with the fence of the wrapper around it if that wrapper is what protects the data. That is so when
 * `guard` has no fence, or only a permit's, which says nothing of the order in which the lock was held.
 */
export function withFence(guard: RequestGuard, need: Need, fence: number | undefined): RequestGuard {
  if (fence === undefined || (guard.fence !== undefined && !need.isPermit)) return guard;
  return {
    fence,
    signal: guard.signal,
    release: () => guard.release(),
    get released() {
      return guard.released;
    },
  };
}
