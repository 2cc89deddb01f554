// Times the waits and holds of named primitives. It is meant to stay on in production, so it reads no stack
// and no async context, and keeps its times on the waiters themselves: a WeakMap would cost more than all the rest.
import { now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import type { RejectReason, Stopwatch, TracedQueue, Tracer } from '../core/trace.js';
import { type AcquireEvent, Channels } from './channels.js';
import { callerOf } from './records.js';

const TIMING = Symbol('timing');

/** The times of one call. */
interface Timing {
  /** Times that an earlier timekeeper took are ignored, since it missed what happened after it was disposed. */
  readonly timekeeper: Timekeeper;
  /** Set from the start of a wait until that has been published or has failed. */
  waitsFor: Identity | undefined;
  /** The event of its latest wait, if leaving a queue ended that. */
  event: AcquireEvent | undefined;
  /** When the present wait or hold began. */
  since: number;
  /** How many queues it holds: several after `lockAll`. */
  holdCount: number;
}

interface Timed {
  [TIMING]?: Timing;
}

export class Timekeeper implements Tracer {
  private readonly channels = new Channels();

  parked(waiter: object, { identity }: TracedQueue): void {
    if (!identity.name) return;
    const caller = callerOf(waiter);
    const timing = this.timingOf(caller) ?? this.startTiming(caller);
    // A move between the queues of one primitive is still one wait, though leaving the first looked like a grant.
    if (timing.event?.kind === identity.kind && this.channels.retract(timing.event))
      timing.waitsFor = identity;
    if (timing.waitsFor?.kind === identity.kind) return;
    // A move from a Condition to its lock ends one wait and starts another.
    if (caller === waiter) this.endWait(timing);
    timing.waitsFor = identity;
    timing.since = now();
  }

  failing(waiter: object, reason: RejectReason | undefined): void {
    const timing = this.timingOf(waiter);
    if (!timing?.waitsFor) return;
    if (reason) this.channels.rejected(timing.waitsFor, now() - timing.since, reason);
    timing.waitsFor = undefined;
  }

  left(waiter: object, queue: TracedQueue): void {
    // What is held reports its wait with the hold. The timing of a joint wait is on none of its parts, which
    // cannot tell whether they were the one chosen.
    if ('release' in queue || 'enter' in waiter) return;
    this.endWait(this.timingOf(waiter));
  }

  held(hold: object, { identity }: TracedQueue, waiter: object): void {
    if (!identity.name) return;
    const timing = this.timingOf(hold) ?? this.startTiming(hold);
    if (timing.holdCount++ > 0) return;
    const wait = hold === waiter ? timing : this.timingOf(callerOf(waiter));
    const time = now();
    this.channels.acquired(identity, wait?.waitsFor ? time - wait.since : 0);
    if (wait) wait.waitsFor = undefined;
    timing.since = time;
  }

  released(hold: object, { identity }: TracedQueue): void {
    const timing = this.timingOf(hold);
    if (timing?.holdCount && --timing.holdCount === 0) this.channels.released(identity, now() - timing.since);
  }

  passed(identity: Identity, waiter?: object): void {
    const timing = waiter && this.timingOf(callerOf(waiter));
    if (timing) this.endWait(timing);
    else this.channels.acquired(identity, 0);
  }

  stopwatch(identity: Identity): Stopwatch | undefined {
    if (!identity.name) return undefined;
    let since = now();
    return {
      rejected: (reason) => this.channels.rejected(identity, now() - since, reason),
      entered: () => {
        const arrivedAt = since;
        since = now();
        this.channels.acquired(identity, since - arrivedAt);
      },
      left: () => this.channels.released(identity, now() - since),
    };
  }

  origin(): undefined {
    return undefined;
  }

  onBehalfOf<T>(_origin: Error, fn: () => T): T {
    return fn();
  }

  run<H extends object, T>(hold: H, fn: (hold: H) => T): T {
    return fn(hold);
  }

  private timingOf(call: Timed): Timing | undefined {
    const timing = call[TIMING];
    return timing?.timekeeper === this ? timing : undefined;
  }

  private startTiming(call: Timed): Timing {
    const timing = { timekeeper: this, waitsFor: undefined, event: undefined, since: 0, holdCount: 0 };
    call[TIMING] = timing;
    return timing;
  }

  private endWait(timing: Timing | undefined): void {
    if (!timing?.waitsFor) return;
    timing.event = this.channels.acquired(timing.waitsFor, now() - timing.since);
    timing.waitsFor = undefined;
  }
}
