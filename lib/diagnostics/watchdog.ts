import { backgroundTimer, now } from '../core/clock.js';
import { DeadlockError } from '../core/errors.js';
import type { Waiter } from '../core/waiter.js';
import { type Deadlock, findDeadlocks } from './deadlocks.js';
import type { ChangeListener, Ledger } from './ledger.js';
import type { PlaceRecord } from './records.js';
import { describeDeadlock } from './wording.js';

/** A search takes time linear in the waiters, so a busy process gets this many per `deadlockAfter` at most. */
const SEARCHES = 10;

/** Decides when to look for deadlocks, and acts on each once. */
export class Watchdog {
  private readonly reported = new WeakSet<PlaceRecord>();
  private lastChange = 0;
  private clearTimer: (() => void) | undefined = undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly after: number,
    private readonly rejects: boolean,
    private readonly onDeadlock: (error: DeadlockError) => void,
  ) {
    ledger.listeners.add(this.onChange);
  }

  stop(): void {
    this.ledger.listeners.delete(this.onChange);
    this.clearTimer?.();
  }

  /** Reports the deadlocks that had formed by `cutoff`, and says whether there was a new one. */
  search(cutoff: number): boolean {
    if (!this.ledger.nested.size) return false;
    const errors = findDeadlocks(this.ledger.busy, cutoff).flatMap((deadlock) => this.handle(deadlock) ?? []);
    for (const entry of this.ledger.nested) {
      const { waiter } = entry;
      if (entry.since <= cutoff && waiter && !(waiter instanceof WeakRef)) entry.waiter = new WeakRef(waiter);
    }
    for (const error of errors) this.onDeadlock(error);
    return errors.length > 0;
  }

  private readonly onChange: ChangeListener = (nested, waiter) => {
    // Nothing else may lead to deadlocked tasks, and once collected they could not be failed. So a wait
    // is kept alive until it has been searched once.
    if (nested && this.rejects) nested.waiter = waiter;
    this.lastChange = now();
    this.schedule();
  };

  private schedule(): void {
    if (this.clearTimer) return;
    const [oldest] = this.ledger.nested;
    if (!oldest) return;
    const delay = Math.max(oldest.since + this.after - now(), this.after / SEARCHES);
    this.clearTimer = backgroundTimer(delay, () => {
      const cutoff = now() - this.after;
      this.clearTimer = undefined;
      if (this.lastChange > cutoff) this.schedule();
      this.search(cutoff);
    });
  }

  private handle(deadlock: Deadlock): DeadlockError | undefined {
    const { waits } = deadlock;
    if (waits.every((wait) => this.reported.has(wait))) return undefined;
    const error = new DeadlockError(describeDeadlock(deadlock));
    const victim = this.rejects ? youngestWaiter(waits) : undefined;
    // After a rejection the rest may still be deadlocked, and must then be handled again.
    if (victim) victim.abort(error);
    else for (const wait of waits) this.reported.add(wait);
    return error;
  }
}

/** Passes over one that is taking its lock back after `Condition.wait`, which nothing may fail. */
function youngestWaiter(waits: PlaceRecord[]): Waiter | undefined {
  return waits
    .toSorted((a, b) => b.since - a.since || b.call.id - a.call.id)
    .map(({ waiter }) => (waiter instanceof WeakRef ? waiter.deref() : waiter))
    .find((waiter) => waiter?.queue && !waiter.uncancellable);
}
