// The tickets that are asking a source. They still wait here, in a queue of ours, so that a signal or a timeout
// ends them on time even if the source hangs.
import type { TracedQueue } from '../core/trace.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Capacity } from './capacity.js';
import type { Source } from './source.js';
import type { Ticket } from './ticket.js';

/** What the source line needs of its scheduler. */
export interface SourceHost extends TracedQueue {
  /** The state of this ticket's key has changed. It must not grant. */
  keyChanged(ticket: Ticket): void;
  /** `source` has granted the ticket or, if `isGranted` is false, given it up. The ticket is in no queue. */
  answered(ticket: Ticket, source: Source, isGranted: boolean): void;
  serve(): void;
}

/** One open call. */
interface Call {
  readonly source: Source;
  /** Whether the source has said that the call must wait. */
  isWaiting: boolean;
}

export class SourceLine extends WaitQueue<Ticket> {
  /** How many tickets wait in a source's line, and so count towards `maxWaiters`. */
  waiting = 0;
  readonly #calls = new Map<Ticket, Call>();
  readonly #capacity: Capacity;
  readonly #keysTakeTurns: boolean;

  constructor(
    readonly partOf: SourceHost,
    capacity: Capacity,
    keysTakeTurns: boolean,
  ) {
    super(partOf.identity);
    this.#capacity = capacity;
    this.#keysTakeTurns = keysTakeTurns;
  }

  /** Moves `ticket` here, and asks its next source. If that is shared, every local limit allows the ticket. */
  ask(ticket: Ticket): void {
    const { key } = ticket;
    const request = ticket.request!;
    const source = request.nextSource!;
    const call: Call = { source, isWaiting: false };
    this.add(ticket);
    this.#calls.set(ticket, call);
    ticket.state = 'asking';
    key.away++;
    if (source.isPerKey) key.asker = ticket;
    else this.#capacity.reserve(ticket);

    request.ask(key.name, ticket.priority, {
      queued: () => this.#queued(ticket, call),
      answered: (isGranted) => {
        this.#end(ticket);
        this.partOf.answered(ticket, source, isGranted);
      },
      failed: (error) => ticket.abort(error),
    });
    // Redis takes a round trip to say whether the call must wait, so the key waits for that too.
    if (source.port?.isLocal === false && this.#calls.get(ticket) === call) this.#queued(ticket, call);
  }

  /** Asks every source to give up its open calls. Their tickets then return to their keys' queues. */
  recallAll(): void {
    for (const ticket of this.toArray()) ticket.request!.recall();
  }

  /** The ticket has failed. It may have been all that its key waited for. */
  override remove(ticket: Ticket): void {
    this.#end(ticket);
    this.partOf.keyChanged(ticket);
  }

  override reconsider(): void {
    this.partOf.serve();
  }

  /** Undoes what `ask` did. */
  #end(ticket: Ticket): void {
    const { key } = ticket;
    const { source, isWaiting } = this.#calls.get(ticket)!;
    super.remove(ticket);
    this.#calls.delete(ticket);
    key.away--;
    if (key.asker === ticket) key.asker = undefined;
    if (!source.isPerKey) this.#capacity.free(ticket);
    if (isWaiting) {
      this.waiting--;
      key.waitingInSources--;
    }
  }

  #queued(ticket: Ticket, call: Call): void {
    if (call.isWaiting) return;
    call.isWaiting = true;
    this.waiting++;
    ticket.key.waitingInSources++;
    if (this.#takesTurns(call.source, ticket)) ticket.key.asker = ticket;
  }

  /**
   * A source's line is first come, first served. With one ticket of each key in it, the keys still take turns.
   * On Redis that costs a round trip for each task, which the calls without a key are spared.
   */
  #takesTurns(source: Source, ticket: Ticket): boolean {
    if (!this.#keysTakeTurns || !source.showsLine) return false;
    return source.port?.isLocal === true || ticket.key.name !== undefined;
  }
}
