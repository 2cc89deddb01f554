// What diagnostics knows. Records are plain data that lead to no primitive, so they keep none alive, and
// can still explain one that was collected with its waiters stranded.
import type { Identity } from '../core/identity.js';
import type { TracedQueue } from '../core/trace.js';
import type { Waiter } from '../core/waiter.js';

/** One call of a waiting method: its wait, its hold, and the task that its callback is. */
export interface Call {
  readonly id: number;
  readonly site: string | undefined;
  readonly calledAt: number;
  /** Whether it waits in several lines at once. */
  readonly joint: boolean;
  /** The task inside whose callback it was made. */
  parent: Call | undefined;
  /** Whether its callback has started and not settled. */
  running: boolean;
  failed: boolean;
  /** How many lines it holds: several after `lockAll`. */
  holdCount: number;
}

/** A call's place in one line, as a holder or a waiter. */
export interface Entry {
  readonly call: Call;
  readonly line: Line;
  readonly since: number;
  readonly mode: 'read' | 'write' | undefined;
  readonly priority: number;
  /** The waiter, where a deadlock may have to fail it. */
  waiter?: Waiter | WeakRef<Waiter>;
}

/** One wait queue: a primitive, one key of it, or one side of it. */
export interface Line {
  readonly identity: Identity;
  readonly key: string | undefined;
  /** The section of a ReentrantLock whose nested sections queue here. */
  readonly section: Call | undefined;
  readonly holders: Map<Call, Entry>;
  readonly waiters: Map<Call, Entry>;
  queue: WeakRef<TracedQueue> | undefined;
}

/** The waiters of `line`, in the order in which they will be served. */
export function inTurn(line: Line): Entry[] {
  // Two infinities differ by NaN, which `sort` reads as equal.
  return [...line.waiters.values()].sort((a, b) => b.priority - a.priority);
}
