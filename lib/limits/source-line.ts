// The tickets that are asking a source. They still wait here, in a queue of ours, so that a signal or a timeout
// ends them on time even if the source hangs.
//
// A shared source serves its own line first come, first served, and other limiters may stand in that line too.
// While all our tickets have one key and one priority, each joins that line as soon as it has slots, and so keeps
// its place among the other limiters' tickets. Once they are mixed, the order is ours to keep: only one ticket of
// each key stands in the source's line at a time, so that the keys take turns there.
import { now } from '../core/clock.js';
import type { TracedQueue } from '../core/trace.js';
import { WaitQueue } from '../core/wait-queue.js';
import { withdrawTogether } from '../core/waiter.js';
import type { Capacity } from './capacity.js';
import type { KeyQueue } from './key-queue.js';
import type { Source } from './source.js';
import type { Ticket } from './ticket.js';

/** A source that has said nothing for this long is probably down, and the tickets behind its asker are waiting. */
const ANSWER_EXPECTED_MS = 1000;

/** What the source line needs of its scheduler. */
export interface SourceHost extends TracedQueue {
  /** The state of this ticket's key has changed. It must not grant. */
  keyChanged(ticket: Ticket): void;
  /** `source` has granted the ticket or, if `isGranted` is false, given it up. The ticket is in no queue. */
  answered(ticket: Ticket, source: Source, isGranted: boolean): void;
  /** The ticket's call has been taken back, and it is in no queue. This must not grant. */
  recalled(ticket: Ticket): void;
  /** It is now known whether `ticket`, and the tickets behind it, have to wait. */
  decided(ticket: Ticket): void;
  serve(): void;
}

/** One open call. */
interface Call {
  readonly source: Source;
  readonly askedAt: number;
  /** Whether the source has said that the call must wait. */
  isWaiting: boolean;
}

export class SourceLine extends WaitQueue<Ticket> {
  /** How many tickets wait in a source's line, and so count towards `maxWaiters`. */
  waiting = 0;
  readonly #calls = new Map<Ticket, Call>();
  readonly #capacity: Capacity;
  readonly #keysTakeTurns: boolean;
  /** The key and the priority that all pending tickets have. Undefined once they are mixed. */
  #common: { key: KeyQueue<Ticket>; priority: number } | undefined = undefined;

  constructor(
    readonly partOf: SourceHost,
    capacity: Capacity,
    keysTakeTurns: boolean,
  ) {
    super(partOf.identity);
    this.#capacity = capacity;
    this.#keysTakeTurns = keysTakeTurns;
  }

  /** Call it before a new ticket queues. @param isAlone Whether no other ticket is pending. */
  noteArrival(key: KeyQueue<Ticket>, priority: number, isAlone: boolean): void {
    if (isAlone) this.#common = { key, priority };
    const common = this.#common;
    if (common === undefined) return;
    if (priority !== common.priority || (key !== common.key && this.#keysTakeTurns)) this.#startTakingTurns();
  }

  /** Moves `ticket` here, and asks its next source. If that is shared, every local limit allows the ticket. */
  ask(ticket: Ticket): void {
    const { key } = ticket;
    const request = ticket.request!;
    const source = request.nextSource!;
    const { isRemote, port } = source;
    const call: Call = { source, askedAt: now(), isWaiting: false };
    // These do not say at once whether the call must wait, so waiters are counted again when they do.
    const decidesLater = isRemote || (source.isPerKey && port !== undefined);
    const decided = (): void => {
      if (decidesLater) this.partOf.decided(ticket);
    };

    this.add(ticket);
    this.#calls.set(ticket, call);
    ticket.state = 'asking';
    key.away++;
    if (!source.isPerKey) this.#capacity.reserve(ticket);
    if (source.isPerKey || (isRemote && this.#takesTurns(source, ticket))) key.asker = ticket;
    if (source.isPerKey && port === undefined) this.#countAsWaiting(ticket, call);

    request.ask({
      queued: () => {
        this.#queued(ticket, call);
        decided();
      },
      answered: (isGranted) => {
        this.takeOut(ticket);
        this.partOf.answered(ticket, source, isGranted);
        decided();
      },
      failed: (error) => {
        decided();
        if (ticket.state === 'asking') ticket.abort(error);
      },
    });
  }

  /** Whether `ticket` is asking a source that will soon say if the call has to wait. */
  isUndecided(ticket: Ticket): boolean {
    const { isWaiting, askedAt } = this.#calls.get(ticket)!;
    return !isWaiting && now() - askedAt < ANSWER_EXPECTED_MS;
  }

  /** Takes the calls of `tickets` back from their sources. The tickets return to their keys' queues. */
  recall(tickets: Ticket[]): void {
    withdrawTogether(() => {
      for (const ticket of tickets) {
        if (ticket.queue !== this || !ticket.request!.recall()) continue;
        this.takeOut(ticket);
        this.partOf.recalled(ticket);
      }
    });
  }

  /** The ticket has failed. It may have been all that its key waited for. */
  override remove(ticket: Ticket): void {
    this.takeOut(ticket);
    this.partOf.keyChanged(ticket);
  }

  override reconsider(): void {
    this.partOf.serve();
  }

  /** Undoes what `ask` did. The caller must then queue, advance or fail the ticket. */
  takeOut(ticket: Ticket): void {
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
    this.#countAsWaiting(ticket, call);
    if (call.source.isPerKey) return;
    // An earlier source has counted this ticket already. If many waited here like that, they would start in a bunch.
    if (this.#keysTakeTurns && ticket.request!.hasPassedSharedRate) this.#startTakingTurns();
    if (this.#takesTurns(call.source, ticket)) ticket.key.asker = ticket;
  }

  #countAsWaiting(ticket: Ticket, call: Call): void {
    if (call.isWaiting) return;
    call.isWaiting = true;
    this.waiting++;
    ticket.key.waitingInSources++;
  }

  /** Whether the other tickets of its key must wait while `ticket` stands in the line of a shared source. */
  #takesTurns(source: Source, ticket: Ticket): boolean {
    if (source.allowsRecall && this.#common === undefined) return true;
    // Calls to Redis, or to a user's source, are costly to take back, so there a key takes turns from the start.
    const isNamed = this.#keysTakeTurns && ticket.key.name !== undefined;
    return isNamed && source.showsLine && source.port?.isLocal !== true;
  }

  /** Leaves the first ticket in the line of each source, and takes the others back. They all have one key. */
  #startTakingTurns(): void {
    if (this.#common === undefined) return;
    this.#common = undefined;
    const seen = new Set<Source>();
    const surplus: Ticket[] = [];
    for (const [ticket, { source, isWaiting }] of this.#calls) {
      const isInLine = isWaiting || source.isRemote;
      if (source.isPerKey || !source.allowsRecall || !isInLine) continue;
      if (seen.has(source)) surplus.push(ticket);
      else ticket.key.asker ??= ticket;
      seen.add(source);
    }
    this.recall(surplus);
  }
}
