import { Waiter } from '../core/waiter.js';
import { attach, type Cell, detach, FULFILLED, Link } from './graph.js';

/** One call of `get` on a pending future. It is a dependent for exactly as long as it waits. */
export class Getter extends Waiter<Link> {
  constructor(cell: Cell) {
    super(new Link(() => this.deliver(cell)));
    attach(this.payload, cell);
  }

  override disarm(): void {
    detach(this.payload);
    super.disarm();
  }

  private deliver({ state, outcome }: Cell): void {
    const signal = this.watch?.signal;
    // The future may have been settled by an earlier listener of this very signal.
    if (signal?.aborted) this.abort(signal.reason);
    else if (state === FULFILLED) this.grant(outcome);
    else this.abort(outcome);
  }
}
