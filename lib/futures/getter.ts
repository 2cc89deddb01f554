// The calls of `get`, which are the only waits for a future that park in a queue, and the future's name.
import { abortReason } from '../core/abort.js';
import { identify, type Identity } from '../core/identity.js';
import type { NameOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';
import { timeoutRejection } from './cutoff.js';
import { type Cell, Link, running } from './graph.js';
import { FULFILLED } from './state.js';

export const KIND = 'CompletableFuture';

/** Kept aside, because most futures have neither a name nor a call of `get`. */
const queues = new WeakMap<Cell, WaitQueue>();

/** Where the calls of `get` wait. The first call for a cell gives it its name. */
export function gettersOf(cell: Cell, options?: NameOptions): WaitQueue {
  let queue = queues.get(cell);
  if (!queue) {
    queue = new WaitQueue(identify(KIND, options));
    queues.set(cell, queue);
  }
  return queue;
}

export function identityOf(cell: Cell): Identity {
  return queues.get(cell)?.identity ?? identify(KIND);
}

/** One call of `get` on a pending future. It is a dependent for exactly as long as it waits. */
export class Getter extends Waiter<Link> {
  constructor(cell: Cell) {
    super(new Link([cell], () => this.deliver(cell), running.member));
  }

  override disarm(): void {
    this.payload.detach();
    super.disarm();
  }

  private deliver({ state, outcome }: Cell): void {
    const signal = this.watch?.signal;
    // The future may have been settled by an earlier listener of this very signal.
    if (signal?.aborted) this.abort(abortReason(signal));
    else if (state === FULFILLED) this.grant(outcome);
    else this.passOn(outcome);
  }

  private passOn(error: unknown): void {
    const rejection = timeoutRejection(error);
    if (rejection) this.resolve!(rejection);
    this.abort(error);
  }
}
