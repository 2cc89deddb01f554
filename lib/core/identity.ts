import { badArgument, checkLimit, checkOptions } from './check.js';
import type { LockOptions, NameOptions } from './types.js';

/** What a primitive's queues know about it. One object per primitive, shared by all its queues. */
export interface Identity {
  readonly kind: string;
  readonly name: string | undefined;
  /** How errors refer to it: `Mutex "accounts"`. */
  readonly label: string;
  maxWaiters: number;
}

/** Checks the `name` option. */
export function identify(kind: string, options?: NameOptions): Identity {
  checkOptions(options);
  const name = options?.name;
  if (name !== undefined && typeof name !== 'string') throw badArgument('name', 'a string', name);
  return { kind, name, label: name ? `${kind} "${name}"` : kind, maxWaiters: Infinity };
}

/** Checks the `name` and `maxWaiters` options. */
export function identifyLock(kind: string, options?: LockOptions): Identity {
  const identity = identify(kind, options);
  const { maxWaiters = Infinity } = options ?? {};
  return { ...identity, maxWaiters: checkLimit('maxWaiters', maxWaiters, 0) };
}
