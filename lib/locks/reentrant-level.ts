// How a ReentrantLock nests. Each section has a line of its own, a `Level`, for which the sections nested
// in it compete as outsiders compete for the lock. So siblings exclude each other, and a section leaves
// the line that it holds only when its own is empty.
//
// A level's `state` says what its callback is doing:
//
//   state      the callback                           becomes
//   running    runs                                   waiting, when it calls `Condition.wait`
//   waiting    is in `Condition.wait`                 resumed, when that wait has the lock back
//   resumed    runs, and relies on having the lock    waiting; or running, when a section inside it waits
//   returned   has settled, but nested ones remain    released, when they are done
//   released   has given up its guard
//
// Any of the first three becomes `returned` when the callback settles, and `released` on `guard.release()`.
//
// `Condition.wait` lends the lock out. Each level, from the waiter's outwards, gives up the line that it
// holds as soon as nothing runs in its own, and queues for it again as soon as something wants to.
import { ConditionVariable } from '../core/condition-variable.js';
import type { GateWaiter, Hold, HoldOwner } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import { Permits } from '../core/gate.js';
import type { WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/failures.js';

type LevelState = 'running' | 'waiting' | 'resumed' | 'returned' | 'released';

/** What a nested section asks of a level. */
export const SECTION = 1;
/** What the level's own `Condition.wait` asks of it: to be let through, keeping nothing. */
export const RESUME = 0;

/** One FIFO line with room for one section. The outermost is the lock itself. */
export class SectionLine extends Permits {
  protected override readonly ignoresPriority = true;

  constructor(identity: Identity) {
    super(identity, 1);
  }
}

/** Levels whose rule is due. One level's rule sets off its neighbours', and nesting can be deep. */
const due: Level[] = [];

export class Level extends SectionLine {
  readonly parent: Level | undefined;
  readonly depth: number;
  state: LevelState = 'running';
  /** What its own `Condition.wait` gave up, while it is `waiting`. */
  private conditionHold: Hold | undefined = undefined;
  /** How many levels are `waiting`, of this one and all those inside it. */
  private waits = 0;
  private ending: ConditionVariable | undefined = undefined;

  /**
   * @param hold The section's hold on `outer`, which has an `owner` exactly while it holds that line. It is
   * dropped at the end. Async contexts keep the level, and a hold leads through its promise to the context
   * that asked for it, so keeping it would chain each hold to the one before.
   */
  constructor(
    private readonly outer: SectionLine,
    public hold: Hold<number> | undefined,
  ) {
    super(outer.identity);
    this.parent = outer instanceof Level ? outer : undefined;
    this.depth = (this.parent?.depth ?? 0) + 1;
  }

  /** Whether more sections may nest in it. */
  get open(): boolean {
    return this.state !== 'returned' && this.state !== 'released';
  }

  /** Whether it holds the line outside it. If so, every level around it does too. */
  get holding(): boolean {
    return this.hold?.owner !== undefined;
  }

  /** Nests no more sections, and leaves the outer line once those that it has are done. */
  close(state: 'returned' | 'released'): void {
    if (this.state === 'released') return;
    const { conditionHold } = this;
    if (conditionHold) this.endWait();
    this.state = state;
    conditionHold?.release();
    this.reconsider();
  }

  /** Resolves when a closed level that still has its `hold` has left the outer line. */
  whenEnded(): Promise<void> {
    this.ending = new ConditionVariable();
    return this.ending.wait();
  }

  /** Re-entry knows no `maxWaiters`, and even "now or never" may take back a lock that was lent. */
  override park<R>(waiter: GateWaiter<number>, options: WaitOptions | undefined): Promise<R> {
    const promise = waiter.begin<R>(this.identity, options);
    this.add(waiter);
    this.reconsider();
    const timeout = options?.timeout ?? Infinity;
    if (timeout <= 0 && waiter.queue) waiter.abort(waitTimeout(this.identity, timeout));
    return promise;
  }

  override release(hold: Hold<number>): void {
    if (hold.payload === SECTION) return super.release(hold);
    this.beginWait(hold);
    this.reconsider();
  }

  override reconsider(): void {
    if (due.push(this) > 1) return;
    for (const level of due) level.applyRule();
    due.length = 0;
  }

  protected override tryTake(demand: number): boolean {
    if (!this.holding || !this.available) return false;
    if (demand === RESUME) this.endWait();
    return super.tryTake(demand);
  }

  private beginWait(conditionHold: Hold): void {
    this.state = 'waiting';
    this.conditionHold = conditionHold;
    for (const level of outwardsFrom(this)) {
      level.waits++;
      if (level.state === 'resumed') level.state = 'running';
    }
  }

  private endWait(): void {
    this.state = 'resumed';
    this.conditionHold = undefined;
    for (const level of outwardsFrom(this)) level.waits--;
  }

  /** Serves its own line, and then settles its place in the outer one: to hold it, to lend it, or to end. */
  private applyRule(): void {
    super.reconsider();
    const { hold, outer } = this;
    if (!hold) return;
    const idle = this.available && !this.size;
    const lends = idle && this.waits && this.state !== 'resumed';
    if (!hold.owner) {
      if (lends && hold.queue) outer.remove(hold);
      else if (!lends && !hold.queue) outer.add(hold);
      else return;
      outer.reconsider();
    } else if (lends) {
      hold.uncancellable = true;
      giveUpLine(hold);
    } else if (idle && !this.open) {
      this.hold = undefined;
      giveUpLine(hold);
      hold.release();
      this.ending?.notify();
    }
  }
}

function giveUpLine(hold: Hold): void {
  const line = hold.owner as HoldOwner;
  hold.owner = undefined;
  line.release(hold);
}

/** `level`, then each level around it. */
export function* outwardsFrom(level: Level | undefined): Generator<Level> {
  for (; level; level = level.parent) yield level;
}

/** Where work that began in `level` belongs now: there, or in the nearest open level around it. */
export function nearestOpen(level: Level | undefined): Level | undefined {
  while (level && !level.open) level = level.parent;
  return level;
}
