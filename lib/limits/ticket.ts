// One task's way through the scheduler.
//
// | State   | Waits in        | Holds                                            | Next                           |
// | ------- | --------------- | ------------------------------------------------ | ------------------------------ |
// | new     |                 | Nothing                                          | queued, granted, ended         |
// | queued  | Its key's queue | At most what its key's own sources have granted  | asking, granted, ended         |
// | asking  | The source line | The same, for a source of its key. For a shared  | asking, queued, granted, ended |
// |         |                 | source also slots, reserved rates and permits    |                                |
// | granted |                 | Slots, reserved rates and permits                | started, ended                 |
// | started |                 | Slots and permits. The rates count it            | ended                          |
// | ended   |                 | Nothing                                          |                                |
import { countAsAbort } from '../core/failures.js';
import { Hold } from '../core/hold.js';
import { type Cost, costAt } from './cost.js';
import type { KeyQueue, Task } from './key-queue.js';
import type { LocalRates } from './local-rates.js';
import type { Requester, SourceRequest } from './source-request.js';

export type TicketState = 'new' | 'queued' | 'asking' | 'granted' | 'started' | 'ended';

/** Its payload is its weight: the number of slots that it takes. */
export class Ticket extends Hold<number> implements Task, Requester {
  state: TicketState = 'new';
  /** Its key, from when it is admitted, whether or not it waits in that queue. */
  key!: KeyQueue<Ticket>;
  arrival = 0;
  /** The windows of its key in which it has reserved. After a `refresh` the key may have others. */
  keyRates!: LocalRates;
  /** Set if its key has sources. */
  request: SourceRequest | undefined = undefined;
  /** Set once a lease has been lost after the grant. */
  declare lostWith?: Error;
  declare onLost?: (error: Error) => void;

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

  get hasHadTurn(): boolean {
    return this.request?.hasHadTurn === true;
  }

  /** What it counts in `'auto'`, or undefined if that is not among its key's rates. */
  get autoCost(): number | undefined {
    const { autoPosition } = this.key.limits;
    return autoPosition === undefined ? undefined : costAt(this.cost, autoPosition);
  }

  /** Whether this granted ticket holds permits on Redis. */
  get canBeLost(): boolean {
    return this.request?.holdsLease === true;
  }

  /** False if no work follows the grant. Such a ticket counts from its grant, and holds nothing. */
  get hasWork(): boolean {
    return true;
  }

  giveBack(): void {
    this.request?.giveBack();
  }

  /** A waiting ticket fails. A task that has its grant is asked to stop, and keeps its slots until it has. */
  lose(error: Error): void {
    if (this.queue) return this.abort(error);
    this.lostWith ??= error;
    this.onLost?.(error);
    this.interrupt(error);
  }

  /** Fails the call with `reason`, unless its task has started. It then uses no slot and no rate. */
  cancel(reason: unknown): void {
    countAsAbort(reason);
    if (this.queue) this.abort(reason);
    else if (this.state === 'granted') this.follow(AbortSignal.abort(reason));
  }

  /** Leaves the line. As in p-limit's `clearQueue`, its promise never settles. */
  drop(reason: unknown): void {
    const ignore = (): void => {};
    this.resolve = ignore;
    if (this.watch) this.watch.reject = ignore;
    this.abort(reason);
  }

  override fail(error: unknown): void {
    super.fail(error);
    this.state = 'ended';
    this.request?.cancel(error);
  }
}
