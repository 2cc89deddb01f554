import type { Channel } from './channel.js';
import type { SelectClause } from './types.js';

/** What a `SelectClause` is inside. */
export class Clause {
  /** @param prepare Only for a put: makes its entry, anew for each select. */
  constructor(
    readonly channel: Channel<unknown>,
    readonly prepare?: () => unknown,
  ) {}
}

export function clause<V>(channel: Channel<unknown>, prepare?: () => unknown): SelectClause<V> {
  // A bad item is reported by `onPut`, where it was given.
  prepare?.();
  return new Clause(channel, prepare) as unknown as SelectClause<V>;
}
