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
import { SourceRequest } from './source-request.js';
import type { Ticket } from './ticket.js';
import { WaiterLimit } from './waiter-limit.js';

/** A source that has said nothing for this long is probably down, and the tickets behind its asker are waiting. */
const ANSWER_EXPECTED_MS = 1000;

/** What the source line needs of its scheduler. */
export interface SourceHost extends TracedQueue {
  readonly pending: number;
  readonly isPaused: boolean;
  /** Whether every local limit allows `ticket` now. */
  allows(ticket: Ticket): boolean;
  /** Takes `ticket` to its next source, or grants it. */
  advance(ticket: Ticket): void;
  /** The state of this ticket's key has changed. This does not grant. */
  keyChanged(ticket: Ticket): void;
  /** Runs the grant loop. */
  serve(changed?: KeyQueue<Ticket>): void;
}

/** The `SchedulerOptions` of the same names. */
interface SourceRules {
  readonly keysTakeTurns: boolean;
  readonly sharesMaxWaiters: boolean;
  readonly lendsCallersSignal: boolean;
}

/** What a new call brings. */
interface Arrival {
  readonly signal: AbortSignal | undefined;
  readonly priority: number;
  readonly refusal: Error | undefined;
  readonly isRetry: boolean;
}

/** One open call. */
interface Call {
  readonly source: Source;
  readonly askedAt: number;
  /** Whether the source has said that the call must wait. */
  isWaiting: boolean;
}

/**
 * Returns a ticket to its place in its key's queue.
 * @param keepsGrants Only a ticket that holds nothing shared may keep what it holds while it is queued.
 */
function putBack(ticket: Ticket, keepsGrants: boolean = false): void {
  const { key } = ticket;
  key.putBack(ticket);
  ticket.state = 'queued';
  if (keepsGrants) {
    key.unprepare();
    key.prepared = ticket;
  } else {
    ticket.request!.countRates();
    ticket.giveBack();
  }
}

export class SourceLine extends WaitQueue<Ticket> {
  /** How many tickets wait in a source's line, and so count towards `maxWaiters`. */
  waiting = 0;
  readonly waiterLimit: WaiterLimit;
  readonly #calls = new Map<Ticket, Call>();
  readonly #capacity: Capacity;
  readonly #rules: SourceRules;
  /** The key and the priority that all pending tickets have. Undefined once they are mixed. */
  #common: { key: KeyQueue<Ticket>; priority: number } | undefined = undefined;

  constructor(
    readonly partOf: SourceHost,
    capacity: Capacity,
    rules: SourceRules,
  ) {
    super(partOf.identity);
    this.#capacity = capacity;
    this.#rules = rules;
    this.waiterLimit = new WaiterLimit(capacity, this, rules.sharesMaxWaiters);
  }

  /** Call it in the submitter's code, before a new ticket whose key has sources is queued. */
  prepare(ticket: Ticket, { signal, priority, refusal, isRetry }: Arrival): void {
    const { key } = ticket;
    ticket.request = this.#requestOf(ticket, signal);
    ticket.request.refusal = refusal;
    ticket.request.isRetry = isRetry;
    if (this.partOf.pending === 0) this.#common = { key, priority };
    const common = this.#common;
    if (common === undefined) return;
    if (priority !== common.priority || (key !== common.key && this.#rules.keysTakeTurns))
      this.#startTakingTurns();
  }

  /** Moves `ticket` here, and asks its next source. If that is shared, every local limit allows the ticket. */
  ask(ticket: Ticket): void {
    const { key } = ticket;
    const request = ticket.request!;
    const source = request.nextSource!;
    if (request.refusal && !source.showsLine) {
      // This source cannot say whether a call would wait. One call at a time is let through all the same,
      // or `maxWaiters: 0` would refuse every call.
      const others = this.waiterLimit.count(key) - (ticket.queue ? 1 : 0);
      if (request.refusal.name === 'TimeoutError' || others > 0) return ticket.abort(request.refusal);
      request.refusal = undefined;
    }
    const { isRemote, port } = source;
    const call: Call = { source, askedAt: now(), isWaiting: false };
    // These do not say at once whether the call must wait, so waiters are counted again when they do.
    const decidesLater = isRemote || (source.isPerKey && port !== undefined);
    const decided = (): void => {
      if (decidesLater) this.waiterLimit.trim(ticket);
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
        this.#answered(ticket, source, isGranted);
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
        const { refusal } = ticket.request!;
        this.#takeOut(ticket);
        putBack(ticket);
        if (refusal) ticket.abort(refusal);
        else this.partOf.keyChanged(ticket);
      }
    });
  }

  /** The sources of a waiting ticket's key have changed. It gives back what it holds, and asks the new ones. */
  restart(ticket: Ticket): void {
    const { request } = ticket;
    if (request?.refusal) return ticket.abort(request.refusal);
    if (ticket.state === 'asking') {
      this.#takeOut(ticket);
      putBack(ticket);
    }
    request?.restart(ticket.key.limits.sources);
    ticket.request ??= this.#requestOf(ticket, ticket.watch?.signal);
  }

  /** The ticket has failed. It may have been all that its key waited for. */
  override remove(ticket: Ticket): void {
    this.#takeOut(ticket);
    this.partOf.keyChanged(ticket);
  }

  override reconsider(): void {
    this.partOf.serve();
  }

  #requestOf(ticket: Ticket, signal: AbortSignal | undefined): SourceRequest {
    const { key, cost } = ticket;
    const lendsSignal = this.#rules.lendsCallersSignal && cost === undefined;
    // The weight is there for a source that reads it, and hidden from one that passes its options on.
    const plainOptions = lendsSignal ? Object.defineProperty({ signal }, 'weight', { value: 1 }) : undefined;
    return new SourceRequest(ticket, key.name, key.limits.sources, plainOptions);
  }

  /** `source` has granted the ticket or, if `isGranted` is false, has given the call up. */
  #answered(ticket: Ticket, source: Source, isGranted: boolean): void {
    const scheduler = this.partOf;
    const { key } = ticket;
    const request = ticket.request!;
    this.#takeOut(ticket);
    if (source.isPerKey) {
      // It still needs its turn among the keys.
      putBack(ticket, isGranted && !scheduler.isPaused);
    } else if (scheduler.allows(ticket) && !request.hasStaleGrant) {
      if (request.nextSource) request.countRates();
      scheduler.advance(ticket);
    } else {
      // A local limit has changed while the source was being asked.
      if (isGranted) this.#returnUselessGrant(ticket);
      request.hasHadTurn = true;
      putBack(ticket);
    }
    scheduler.serve(key);
    // A task that starts now counts from its start. One that must still wait counts from the source's grant.
    if (ticket.state !== 'granted') request.countRates();
    if (request.refusal && ticket.queue === key) ticket.abort(request.refusal);
  }

  #returnUselessGrant({ key, request }: Ticket): void {
    const isStopped = key.pacer?.isStopped?.(now()) ?? false;
    // A spread rate holds back all but one of each batch of grants. Those tickets will go soon, so they keep theirs.
    if (isStopped || !this.#capacity.hasSpreadRate(key)) request!.returnLatest(isStopped);
  }

  /** Undoes what `ask` did. The caller must then queue, advance or fail the ticket. */
  #takeOut(ticket: Ticket): void {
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
    if (this.#rules.keysTakeTurns && ticket.request!.hasPassedSharedRate) this.#startTakingTurns();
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
    const isNamed = this.#rules.keysTakeTurns && ticket.key.name !== undefined;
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
