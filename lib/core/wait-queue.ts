// The one waiter queue. Where Java parks a thread, a primitive parks a `Waiter` here; where Java
// unparks it, the primitive grants it, which resolves its promise.
//
// A primitive adds a little state and one rule, `reconsider`, for when the head may go. It runs that
// rule after changing its state, and the queue runs it after a waiter has withdrawn. The rule hands the
// resource straight to the waiter, so there is no moment at which a newcomer could pass.
//
// Write a rule as a loop of three steps: `peek`, update the state, `grant`. The first and the last can
// run rules themselves, this one included, so read the state after `peek` and keep none across `grant`.
import { abortReason } from './abort.js';
import { Alarm } from './clock.js';
import { countAsAbort, reportRefusal, tooManyWaiters, waitCancelled, waitTimeout } from './failures.js';
import type { Identity } from './identity.js';
import { Lanes } from './lanes.js';
import { append, insertBefore, type List, unlink } from './list.js';
import { type TracedQueue, tracer } from './trace.js';
import type { WaitOptions } from './types.js';
import { type Waiter, type WaiterHost, withdrawTogether } from './waiter.js';

/** Where several queues make up one line, each gives as `partOf` what diagnostics sees in its place. */
type QueuePart = { readonly partOf?: TracedQueue };

export class WaitQueue<W extends Waiter = Waiter> implements WaiterHost, List<Waiter> {
  /** The waiters of priority 0. Those of any other are in `lanes`. */
  first: Waiter | undefined = undefined;
  last: Waiter | undefined = undefined;
  size = 0;
  private lanes: Lanes<Waiter> | undefined = undefined;
  declare private alarm?: Alarm;

  constructor(readonly identity: Identity) {}

  /** The primitive's rule: grants the waiters that may now go. It must not throw. */
  reconsider(): void {}

  /**
   * Runs the rule once `now()` has reached `time`, in place of any earlier setting. `Infinity` clears it,
   * which a rule must do when nobody waits, since the timer keeps the process alive.
   */
  reconsiderAt(time: number): void {
    this.alarm ??= new Alarm(() => this.reconsider());
    this.alarm.set(time);
  }

  /** Queues `waiter`, unless `timeout` or `maxWaiters` forbids waiting. `options` passed `checkWait`. */
  park<R>(waiter: W, options: WaitOptions | undefined, priority?: number): Promise<R> {
    const promise = waiter.begin<R>(this.identity, options, priority);
    const refusal = this.refusal(options);
    if (refusal === undefined) this.add(waiter);
    else refuse(waiter, this.identity, refusal);
    return promise;
  }

  /** Why a wait with these options may not queue here, if there is a reason. */
  refusal(options: WaitOptions | undefined): Error | undefined {
    if (options?.timeout !== undefined && options.timeout <= 0)
      return waitTimeout(this.identity, options.timeout);
    return this.size < this.identity.maxWaiters ? undefined : tooManyWaiters(this.identity);
  }

  /** Puts a waiter that has begun at the end of its priority, moving it from its old queue if it has one. */
  add(waiter: W): void {
    waiter.queue?.remove(waiter);
    const priority = waiter.watch?.priority;
    if (priority) {
      this.lanes ??= new Lanes();
      this.lanes.add(waiter, priority);
    } else {
      append(this, waiter);
    }
    waiter.queue = this;
    this.size++;
    tracer?.parked(waiter, (this as QueuePart).partOf ?? this);
  }

  /**
   * Moves `waiter` ahead of the first waiter of its priority that `isLater` picks, if one is ahead of it.
   * @param from A waiter of that priority which is ahead of it. The search starts there, and not at the front.
   */
  protected moveAhead(waiter: W, isLater: (other: W) => boolean, from?: W): void {
    const priority = waiter.watch?.priority;
    const list = priority ? this.lanes!.laneOf(priority) : this;
    for (let other = from ?? list.first!; other !== waiter; other = other.next!) {
      if (!isLater(other as W)) continue;
      unlink(list, waiter);
      return insertBefore(list, waiter, other);
    }
  }

  /** Takes a waiter out, and does nothing else. Every way of leaving comes through here. */
  remove(waiter: W): void {
    const priority = waiter.watch?.priority;
    if (priority) this.lanes!.remove(waiter, priority);
    else unlink(this, waiter);
    waiter.queue = undefined;
    this.size--;
    tracer?.left(waiter, (this as QueuePart).partOf ?? this);
  }

  /** The waiter whose turn it is. To grant one, use `peek`. */
  get head(): W | undefined {
    const top = this.lanes?.top;
    const isTopAhead = top !== undefined && (top.priority > 0 || this.first === undefined);
    return (isTopAhead ? top.first : this.first) as W | undefined;
  }

  /**
   * The waiter to grant next. A waiter whose signal has aborted is failed here, and not returned. The abort
   * event may not have reached it yet: an earlier listener of that event may be what released the lock.
   */
  peek(): W | undefined {
    for (;;) {
      const { head } = this;
      const signal = head?.watch?.signal;
      if (!signal?.aborted) return head;
      head!.abort(abortReason(signal));
    }
  }

  /** Whether a newcomer of this priority would be first in line. */
  wouldLead(priority: number): boolean {
    return this.size === 0 || priority > (this.head!.watch?.priority ?? 0);
  }

  /** The waiters, in order within each priority. */
  toArray(): W[] {
    const waiters: W[] = [];
    for (const list of [this, ...(this.lanes?.all ?? [])]) {
      for (let waiter = list.first; waiter; waiter = waiter.next) waiters.push(waiter as W);
    }
    return waiters;
  }

  /** Fails every waiter. The default is the error of `cancelWaiters`. */
  failAll(error: unknown = waitCancelled(this.identity)): void {
    failTogether(this.toArray(), error);
  }
}

/** Fails all of `waiters` before any rule runs, so that none is granted because the one ahead of it left. */
export function failTogether(waiters: Iterable<Waiter>, error: unknown): void {
  countAsAbort(error);
  withdrawTogether(() => {
    for (const waiter of waiters) if (waiter.queue && !waiter.uncancellable) waiter.fail(error);
  });
}

/** Fails a waiter that has begun, and may not join a queue. */
export function refuse(waiter: Waiter, identity: Identity, error: Error): void {
  reportRefusal(identity, error);
  waiter.abort(error);
}
