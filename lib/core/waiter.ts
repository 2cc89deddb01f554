import { type AbortSubscriber, subscribe, unsubscribe } from './abort.js';
import { Alarm } from './clock.js';
import { countAsAbort, RECALLED, rejectNamingAwaiters, rejectReasonOf, waitTimeout } from './failures.js';
import type { Identity } from './identity.js';
import type { Linked } from './list.js';
import { tracer } from './trace.js';
import type { WaitOptions } from './types.js';

/** What a waiter needs of the queue that it is in. */
export interface WaiterHost {
  remove(waiter: Waiter): void;
  reconsider(): void;
}

/** What a wait with options carries. A plain wait allocates none of it. */
export interface Watch {
  signal: AbortSignal | undefined;
  alarm: Alarm | undefined;
  reject: (error: unknown) => void;
  readonly priority: number;
}

/** Queues that lost a waiter without granting it, so that the next in line may be able to go. */
const disturbed: WaiterHost[] = [];
let withdrawing = false;

/**
 * Runs `withdrawals`, and only then the rule of each queue that lost a waiter. So when several waiters leave
 * together, none is granted because the one ahead of it left. A nested call leaves the rules to the outermost.
 */
export function withdrawTogether(withdrawals: () => void): void {
  if (withdrawing) return withdrawals();
  withdrawing = true;
  try {
    withdrawals();
    for (const queue of disturbed) queue.reconsider();
  } finally {
    disturbed.length = 0;
    withdrawing = false;
  }
}

/** One parked call: its promise, its payload, and its place in a queue. */
export class Waiter<P = unknown> implements Linked<Waiter>, AbortSubscriber {
  previous: Waiter | undefined = undefined;
  next: Waiter | undefined = undefined;
  /** Where it waits. Undefined before it has parked and after it has left. */
  queue: WaiterHost | undefined = undefined;
  watch: Watch | undefined = undefined;
  resolve: ((value: unknown) => void) | undefined = undefined;
  /** True for a waiter that `failAll` must leave in line. */
  declare uncancellable?: boolean;

  /** @param payload What it asks for or brings: a weight, a mode, an item. */
  constructor(public payload: P) {}

  /** Makes the promise, and wires the signal and timeout of `options`, which passed `checkWait`. */
  begin<R>(identity: Identity, options: WaitOptions | undefined, priority: number = 0): Promise<R> {
    let reject!: Watch['reject'];
    const promise = new Promise((resolvePromise, rejectPromise) => {
      this.resolve = resolvePromise;
      reject = rejectPromise;
    });
    if (options !== undefined) {
      const { signal, timeout = Infinity } = options;
      this.watch = { signal, alarm: undefined, reject, priority };
      if (signal) subscribe(signal, this);
      if (timeout > 0 && timeout < Infinity) {
        this.watch.alarm = new Alarm(() => timeOut(this, identity, timeout)).after(timeout);
      }
    }
    return promise as Promise<R>;
  }

  /** Ends the wait with `value`. Update the primitive's state first: a grant may run other queues' rules. */
  grant(value?: unknown): void {
    this.queue?.remove(this);
    this.disarm();
    this.resolve!(value);
  }

  /**
   * Override this to undo what a wait had set up; to fail a wait, call `abort`. Every failure comes through
   * here, a refusal to park included. No rule runs until it has returned.
   */
  fail(error: unknown): void {
    traceFailure(this, error);
    this.leave();
    this.disarm();
    if (this.watch) this.watch.reject(error);
    // A plain wait rarely fails, so it rejects through a thenable. Keeping `reject` would cost it 64 bytes.
    else this.resolve!({ then: (_: unknown, reject: (error: unknown) => void) => reject(error) });
  }

  /** Fails the wait, and lets those behind it be reconsidered at once. */
  abort(error: unknown): void {
    withdrawTogether(() => this.fail(error));
  }

  /** Ends the wait with `value`, though no rule chose it, and lets those behind it be reconsidered at once. */
  withdraw(value?: unknown): void {
    withdrawTogether(() => {
      this.leave();
      this.disarm();
      this.resolve!(value);
    });
  }

  /** Leaves its queue, if any, without settling. Only for use inside `withdrawTogether`. */
  leave(): void {
    if (this.queue === undefined) return;
    disturbed.push(this.queue);
    this.queue.remove(this);
  }

  /** From here on, neither the signal nor the timeout ends this wait. */
  disarm(): void {
    const { watch } = this;
    if (watch === undefined) return;
    if (watch.signal) unsubscribe(watch.signal, this);
    watch.alarm?.clear();
    watch.signal = undefined;
    watch.alarm = undefined;
  }
}

function timeOut(waiter: Waiter, identity: Identity, timeout: number): void {
  const timeoutError = waitTimeout(identity, timeout);
  const watch = waiter.watch!;
  const { reject } = watch;
  // A subclass may reject later than this, as a Condition does, or with another error.
  watch.reject = (error) => {
    if (error === timeoutError) waiter.resolve!(rejectNamingAwaiters(timeoutError));
    else reject(error);
  };
  waiter.abort(timeoutError);
}

export function traceFailure(waiter: Waiter, error: unknown): void {
  if (!tracer) return;
  if (waiter.watch?.signal?.aborted) countAsAbort(error);
  tracer.failing(waiter, error === RECALLED ? undefined : rejectReasonOf(error));
}

/** Rejects the wait, whatever a subclass's `fail` would do in its place. */
export function expel(waiter: Waiter, error: unknown): void {
  withdrawTogether(() => Waiter.prototype.fail.call(waiter, error));
}
