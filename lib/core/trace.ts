// The seam for `unpark/diagnostics`. While that is off, each step of a wait pays one check of `tracer`.
import type { Identity } from './identity.js';

/** A wait queue, as diagnostics sees it. */
export interface TracedQueue {
  readonly identity: Identity;
}

export interface Tracer {
  /** `waiter` joined `queue`. */
  parked(waiter: object, queue: TracedQueue): void;
  /** `waiter` left `queue`, for any reason. */
  left(waiter: object, queue: TracedQueue): void;
  /** `hold` now holds `gate`, which it asked for through `waiter`: most often the hold itself. */
  held(hold: object, gate: TracedQueue, waiter: object): void;
  released(hold: object, gate: TracedQueue): void;
  /** Calls `fn`, the callback that runs under `hold`. */
  run<H extends object, T>(hold: H, fn: (hold: H) => T): T;
}

export let tracer: Tracer | undefined;

export function setTracer(next: Tracer | undefined): void {
  tracer = next;
}
