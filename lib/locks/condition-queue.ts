import { IllegalStateError } from '../core/errors.js';
import type { Gate } from '../core/gate.js';
import type { GateWaiter, Hold, HoldOwner } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import type { WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { expel, traceFailure, Waiter } from '../core/waiter.js';

/**
 * Waits first on the condition, then in the lock's line. Meanwhile it owns the hold, so that a release
 * of the guard comes here and not to a lock that somebody else holds.
 */
class ConditionWaiter<P> extends Waiter<P> implements GateWaiter<P>, HoldOwner {
  /** What to reject with once the lock is back. Boxed, because an abort reason can be any value. */
  declare private failure?: [error: unknown];

  constructor(
    private readonly hold: Hold<P>,
    private readonly gate: Gate<P>,
  ) {
    super(hold.payload);
  }

  /** Joins the lock's line, where nothing can fail it any more. */
  relock(): void {
    this.disarm();
    this.uncancellable = true;
    this.gate.add(this);
    this.gate.reconsider();
  }

  override fail(error: unknown): void {
    traceFailure(this, error);
    this.failure = [error];
    this.relock();
  }

  enter(): void {
    this.hold.bind(this.gate, this);
    this.gate.remove(this);
    if (this.failure) expel(this, this.failure[0]);
    else this.grant();
  }

  release(): void {
    expel(this, new IllegalStateError('The guard was released during Condition.wait: await the wait first'));
  }
}

/** The waiters of one condition. Its callers check that the lock is held. */
export class ConditionQueue<P> extends WaitQueue<ConditionWaiter<P>> {
  constructor(lock: Identity) {
    super({ ...lock, kind: 'Condition', label: `a Condition of ${lock.label}`, maxWaiters: Infinity });
  }

  /** Gives `hold` back to its gate, and has it again before settling. `options` passed `checkWait`. */
  wait(hold: Hold<P>, options: WaitOptions | undefined): Promise<void> {
    const gate = hold.owner as Gate<P>;
    const waiter = new ConditionWaiter(hold, gate);
    hold.owner = waiter;
    gate.release(hold);
    return this.park(waiter, options);
  }

  signal(): void {
    this.peek()?.relock();
  }
}
