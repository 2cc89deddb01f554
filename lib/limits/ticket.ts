// One task's way through the scheduler.
//
// | State   | Waits in         | Holds                                      | Next                       |
// | ------- | ---------------- | ------------------------------------------ | -------------------------- |
// | new     |                  | nothing                                    | queued, granted, ended     |
// | queued  | its key's queue  | nothing that is shared                     | asking, granted, ended     |
// | asking  | the source line  | for a shared source: slots, reserved rates | asking, queued, granted, ended |
// | granted |                  | slots, reserved rates                      | started, ended             |
// | started |                  | slots; the rates count it from its start   | ended                      |
// | ended   |                  | nothing                                    |                            |
import { Hold } from '../core/hold.js';
import { type Cost, costAt } from './cost.js';
import type { KeyQueue, Task } from './key-queue.js';
import type { SourceRequest } from './source-request.js';

export type TicketState = 'new' | 'queued' | 'asking' | 'granted' | 'started' | 'ended';

/** Its payload is its weight: the number of slots that it takes. */
export class Ticket extends Hold<number> implements Task {
  state: TicketState = 'new';
  /** Its key, from when it is admitted, whether or not it waits in that queue. */
  key!: KeyQueue<Ticket>;
  arrival = 0;
  /** Set if its key has sources. */
  request: SourceRequest | undefined = undefined;

  static {
    // Resolving a promise with a ticket looks for `then` along its prototypes, and this ends the search early.
    Object.assign(this.prototype, { then: undefined });
  }

  constructor(
    weight: number,
    readonly cost: Cost,
  ) {
    super(weight);
  }

  get priority(): number {
    return this.watch?.priority ?? 0;
  }

  get needsKeySource(): boolean {
    return this.request?.nextSource?.isPerKey === true;
  }

  /** What it counts in `'auto'`, or undefined if that is not among its key's rates. */
  get autoCost(): number | undefined {
    const { autoPosition } = this.key.limits;
    return autoPosition === undefined ? undefined : costAt(this.cost, autoPosition);
  }

  /** False if no work follows the grant. Such a ticket counts from its grant, and holds nothing. */
  get hasWork(): boolean {
    return true;
  }

  override fail(error: unknown): void {
    super.fail(error);
    this.state = 'ended';
    this.request?.cancel(error);
  }
}
