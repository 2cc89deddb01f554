// The seam for `unpark/diagnostics`. While that is off, each step of a wait pays one check of `tracer`.
import type { Identity } from './identity.js';

/** A wait queue, as diagnostics sees it. */
export interface TracedQueue {
  readonly identity: Identity;
  /** True while its waiters may get in with no release by a holder in this process: then none is deadlocked. */
  readonly mayOpenOtherwise?: boolean;
  /** For the line of a nested section, that section's own hold. While it waits, nobody gets in here. */
  readonly hold?: object | undefined;
}

/** Why a wait failed: its own `timeout`, its own `maxWaiters`, or anything else. */
export type RejectReason = 'timeout' | 'overload' | 'abort';

/** Times one call. It ends with `rejected`, or with `entered` and then `left`. */
export interface Stopwatch {
  rejected(reason: RejectReason): void;
  entered(): void;
  left(): void;
}

export interface Tracer {
  /** `waiter` joined `queue`. */
  parked(waiter: object, queue: TracedQueue): void;
  /** The wait of `waiter` is about to fail. It has no `reason` if a limiter is only taking its call back. */
  failing(waiter: object, reason: RejectReason | undefined): void;
  /** `waiter` left `queue`, for any reason. */
  left(waiter: object, queue: TracedQueue): void;
  /** `hold` now holds `gate`, which it asked for through `waiter`: most often the hold itself. */
  held(hold: object, gate: TracedQueue, waiter: object): void;
  released(hold: object, gate: TracedQueue): void;
  /** A grant that leaves nothing to release. Without `waiter`, the call did not have to wait. */
  passed(identity: Identity, waiter?: object): void;
  /** Starts timing a call that joins no queue of this primitive: a route's, or one that is refused. */
  stopwatch(identity: Identity): Stopwatch | undefined;
  /** The present stack, if call sites are being recorded. */
  origin(): Error | undefined;
  /** Calls `fn`, giving the waits that it starts the call site of `origin`, where no user's code is on the stack. */
  onBehalfOf<T>(origin: Error, fn: () => T): T;
  /** Calls `fn`, the callback that runs under `hold`. */
  run<H extends object, T>(hold: H, fn: (hold: H) => T): T;
}

export let tracer: Tracer | undefined;

/** Call it while the user's code is on the stack. What it returns starts later waits under that call site. */
export function fromHere(): <T>(start: () => T) => T {
  const origin = tracer?.origin();
  return (start) => (origin && tracer ? tracer.onBehalfOf(origin, start) : start());
}

export function setTracer(next: Tracer | undefined): void {
  tracer = next;
}
