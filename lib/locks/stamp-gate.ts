import { checkNumber } from '../core/check.js';
import { append, type List, unlink } from '../core/list.js';
import type { Waiter } from '../core/waiter.js';
import { type Mode, ModeHold, ReadWriteGate } from './read-write-gate.js';

/** One series for all locks, so that no lock is released with another's stamp. */
let lastStamp = 0;

export class StampedHold extends ModeHold {
  stamp = 0;

  override bind(gate: StampGate): this {
    this.stamp = gate.issue();
    gate.holds.set(this.stamp, this);
    if (this.payload === 'write') gate.version = gate.issue();
    if (!this.queue) append<Waiter>(gate.byAge, this);
    return super.bind(gate);
  }

  /** Its links are the line's until the grant has taken it out. */
  override enter(gate: StampGate): void {
    super.enter(gate);
    append<Waiter>(gate.byAge, this);
  }
}

/** A read-write gate that numbers its holds. Each has its own stamp, so a second unlock is noticed. */
export class StampGate extends ReadWriteGate {
  readonly holds = new Map<number, StampedHold>();
  /** The same holds, oldest first. A `Map` finds its first entry only past all those deleted before it. */
  readonly byAge: List<Waiter> = { first: undefined, last: undefined };
  /** Stamps whose hold `releaseAny` took. It cannot know whose was meant, so these stand for any other. */
  private readonly displaced = new Set<number>();
  private latest = 0;
  /** The optimistic stamp: good from the end of the last write to the start of the next. */
  version = this.issue();

  issue(): number {
    this.latest = ++lastStamp;
    return this.latest;
  }

  override newHold(mode: Mode): StampedHold {
    return new StampedHold(mode);
  }

  /** What `stamp` holds, if anything. */
  modeOf(stamp: number): Mode | undefined {
    return this.displaced.has(checkNumber('stamp', stamp)) ? 'read' : this.holds.get(stamp)?.payload;
  }

  /** Whether no writer has entered since `stamp` was issued. */
  isCurrent(stamp: number): boolean {
    return !!this.modeOf(stamp) || (!this.writing && stamp >= this.version && stamp <= this.latest);
  }

  /** Releases what `stamp` holds, which must be something. */
  releaseStamp(stamp: number): void {
    if (this.displaced.delete(stamp)) this.releaseAny();
    else this.holds.get(stamp)!.release();
  }

  /** Releases the oldest hold, of which there must be one. */
  releaseAny(): void {
    const hold = this.byAge.first as StampedHold;
    this.displaced.add(hold.stamp);
    hold.release();
  }

  override release(hold: StampedHold): void {
    this.holds.delete(hold.stamp);
    unlink(this.byAge, hold);
    if (!this.holds.size) this.displaced.clear();
    super.release(hold);
  }
}
