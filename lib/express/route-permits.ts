// The permits of a route that was given `concurrency`: a line for each key that is in use.
import { now } from '../core/clock.js';
import { type GateWaiter, Hold } from '../core/hold.js';
import { identifyLock, type Identity } from '../core/identity.js';
import { KeyMap } from '../core/key-map.js';
import { Permits } from '../core/gate.js';
import type { SectionArguments } from './types.js';

/** A line that has not been empty for this long is a standing queue. A shorter one is a burst on its way through. */
const STANDING_AFTER_MS = 100;

class RouteLine extends Permits {
  /** For diagnostics, which shows the key of a line that has the property. */
  declare readonly key?: string;
  private emptyAt = 0;

  constructor(
    private readonly table: RoutePermits,
    key: string | undefined,
  ) {
    super(table.identity, table.concurrency);
    if (key !== undefined) this.key = key;
  }

  /** In a standing queue the oldest are the ones about to give up, so `shed` serves the newest. */
  override get head(): GateWaiter<number> | undefined {
    const isStanding = this.table.sheds && now() - this.emptyAt >= STANDING_AFTER_MS;
    return (isStanding ? this.last : this.first) as GateWaiter<number> | undefined;
  }

  override add(waiter: GateWaiter<number>): void {
    if (this.size === 0) this.emptyAt = now();
    super.add(waiter);
    this.table.queueLength++;
  }

  override remove(waiter: GateWaiter<number>): void {
    super.remove(waiter);
    this.table.queueLength--;
  }

  override reconsider(): void {
    super.reconsider();
    const { lines, concurrency } = this.table;
    // A line can be reconsidered again after it has gone, when its key may have a new one.
    if (this.available === concurrency && lines.get(this.key) === this) lines.remove(this.key);
  }
}

export class RoutePermits {
  readonly identity: Identity;
  readonly lines = new KeyMap<string | undefined, RouteLine>();
  queueLength = 0;

  constructor(
    name: string,
    readonly concurrency: number,
    readonly sheds: boolean,
    maxWaiters: number = Infinity,
  ) {
    this.identity = identifyLock('Semaphore', { name, maxWaiters });
  }

  withPermit(fn: SectionArguments[0], options: SectionArguments[1] & { key?: string }): Promise<void> {
    const { key } = options;
    let line = this.lines.get(key);
    if (line === undefined) {
      line = new RouteLine(this, key);
      this.lines.add(key, line);
    }
    const section = line.run(new Hold(1), fn, options);
    // A call that was refused must not leave behind the line that was made for it.
    line.reconsider();
    return section;
  }
}
