// The line for one key of a KeyedMutex, and the wait that stands in several such lines.
import { Gate } from '../core/gate.js';
import type { GateWaiter, Hold, HoldOwner } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import type { IdleWatch } from '../core/idle.js';
import { JointWait, JointWaitPart } from '../core/joint-wait.js';
import type { KeyMap } from '../core/key-map.js';
import { tracer } from '../core/trace.js';
import type { WaitOptions } from '../core/types.js';

/** The live keys of one KeyedMutex. */
export interface KeyTable<K> {
  readonly identity: Identity;
  readonly lines: KeyMap<K, KeyLine<K>>;
  /** Waiting calls. One that wants several keys counts once. */
  waiting: number;
  idleWatch: IdleWatch | undefined;
}

/** What a waiter asks of a line: only this key, or this key as part of a set. */
export type KeyDemand = KeySetWait | undefined;

export class KeyLine<K = unknown> extends Gate<KeyDemand> {
  held = false;
  /** A line can be reconsidered again after it has gone, when its key may have a new one. */
  private retired = false;

  constructor(
    private readonly table: KeyTable<K>,
    readonly key: K,
  ) {
    super(table.identity);
  }

  protected tryTake(set: KeyDemand): boolean {
    if (this.held) return false;
    if (set) return set.leadsEverywhere();
    this.held = true;
    return true;
  }

  protected giveBack(): void {
    this.held = false;
  }

  override reconsider(): void {
    super.reconsider();
    if (this.held || this.size > 0 || this.retired) return;
    this.retired = true;
    this.table.lines.remove(this.key);
    this.table.idleWatch?.reconsider();
  }

  override add(waiter: GateWaiter<KeyDemand>): void {
    super.add(waiter);
    if (this.counts(waiter)) this.table.waiting++;
  }

  override remove(waiter: GateWaiter<KeyDemand>): void {
    super.remove(waiter);
    if (this.counts(waiter)) this.table.waiting--;
  }

  private counts(waiter: GateWaiter<KeyDemand>): boolean {
    return waiter.payload === undefined || waiter.payload.parts[0] === (waiter as unknown);
  }
}

class KeySetPart extends JointWaitPart<KeyDemand, KeySetWait> implements GateWaiter<KeyDemand> {
  enter(): void {
    this.grant(this.joint.takeAll());
  }
}

/**
 * A request for several keys. It joins all their lines in one step, and takes nothing until it is first
 * in each and all are free. Every line then agrees on the order of any two requests, priorities
 * included, so they cannot wait for each other. Taking keys as they came free would lose that.
 */
export class KeySetWait extends JointWait<Hold> implements HoldOwner {
  /** The line that last held it up. Starting there keeps a run of releases linear in the keys. */
  private blockedAt = 0;

  constructor(
    hold: Hold,
    private readonly lines: readonly KeyLine[],
  ) {
    super(hold);
  }

  acquire(identity: Identity, options: WaitOptions | undefined, priority: number): Promise<Hold> {
    if (this.lines.every((line) => !line.held && line.wouldLead(priority)))
      return Promise.resolve(this.takeAll());
    const places = this.lines.map((line) => [line, new KeySetPart(this, this)] as const);
    return this.park(identity, places, options, priority);
  }

  leadsEverywhere(): boolean {
    const { lines, parts } = this;
    for (let checked = 0; checked < lines.length; checked++) {
      const line = lines[this.blockedAt]!;
      if (line.held || line.head !== parts[this.blockedAt]) return false;
      this.blockedAt = (this.blockedAt + 1) % lines.length;
    }
    return true;
  }

  takeAll(): Hold {
    const hold = this.payload;
    hold.owner = this;
    this.lines.forEach((line, index) => {
      line.held = true;
      tracer?.held(hold, line, this.parts[index] ?? hold);
    });
    return hold;
  }

  release(hold: Hold<KeyDemand>): void {
    for (const line of this.lines) line.release(hold);
  }
}
