import type { HeapNode } from '../core/heap.js';
import type { Linked } from '../core/list.js';
import type { TracedQueue } from '../core/trace.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';
import type { Cost } from './cost.js';
import { LocalRates } from './local-rates.js';
import type { Limits } from './policy.js';

/** What a key needs to know of a ticket. The payload is its weight. */
export interface Task extends Waiter<number> {
  readonly cost: Cost;
  readonly priority: number;
  /** Numbers the calls in order of arrival. */
  readonly arrival: number;
  /** Whether its next step is to ask a source of its own key. */
  readonly needsKeySource: boolean;
  /** Whether it is back in the queue after its turn, and so goes before the other keys of its priority. */
  readonly hasHadTurn: boolean;
  /** Gives back what its sources have granted. It asks them again when it is next. */
  giveBack(): void;
}

/** One more limit for each key, which the scheduler's maker supplies: a server's pauses and quotas, say. */
export interface Pacer<T = Task> {
  /** At most `time` if `ticket` may go now. Otherwise when to look again, or `Infinity` until the pacer changes. */
  readyAt(ticket: T, time: number): number;
  /** Sets aside what `ticket` needs. Either `start` or `unreserve` follows. */
  reserve?(ticket: T): void;
  unreserve?(ticket: T): void;
  start?(ticket: T, time: number): void;
  /**
   * Whether the key is held back for a long time, as by a pause. False if it only waits for an answer.
   * A stopped key's ticket keeps no source's grant, which would be stale by its start.
   */
  isStopped?(time: number): boolean;
  /** From when on it has nothing to remember, so that its key may be forgotten. */
  idleAt(): number;
}

/** What a key needs of its scheduler. */
export interface KeyHost<T extends Task> extends TracedQueue {
  /** The number of tickets in all keys' queues. */
  queued: number;
  /** Runs the grant loop, because the state of `changed` has changed. */
  serve(changed?: KeyQueue<T>): void;
}

/** One key: its waiting tickets, and its own limits. `KeyRotation` says which key goes next. */
export class KeyQueue<T extends Task> extends WaitQueue<T> implements Linked<KeyQueue<T>>, HeapNode {
  rates!: LocalRates;
  /** True if it has no cap, rate, source or pacer of its own, and no shared source. */
  isUnlimited = false;
  /** The slots that its tickets have taken or reserved. */
  usedSlots = 0;
  /** How many of its tickets are outside this queue: asking a source, or holding slots. */
  away = 0;
  /** How many of those wait in a source's line, and so count towards `maxWaiters`. */
  waitingInSources = 0;
  /** The ticket for whose source the whole key waits, if there is one. */
  asker: T | undefined = undefined;
  /** The queued ticket that this key's own sources have granted, and that may hold the key's permits. */
  prepared: T | undefined = undefined;
  /** The ticket that was last put back. Tickets often return in order, so the next search starts here. */
  private lastPutBack: T | undefined = undefined;

  // Where the rotation keeps it. See key-rotation.ts.
  shelf: KeyShelf<T> | undefined = undefined;
  rank = 0;
  order = 0;
  heapIndex = 0;
  previous: KeyQueue<T> | undefined = undefined;
  next: KeyQueue<T> | undefined = undefined;

  /** @param partOf Diagnostics sees it in place of this queue, since all keys wait for the same slots. */
  constructor(
    readonly partOf: KeyHost<T>,
    readonly name: unknown,
    limits: Limits,
    readonly pacer: Pacer<T> | undefined,
  ) {
    super(partOf.identity);
    this.setRates(new LocalRates(limits));
  }

  get limits(): Limits {
    return this.rates.limits;
  }

  /** When the key may be forgotten, once it has no ticket. */
  get idleAt(): number {
    return Math.max(this.rates.idleAt, this.pacer?.idleAt() ?? -Infinity);
  }

  /** Gives the key these rates, and the other limits that come with them. */
  setRates(rates: LocalRates): void {
    const { concurrency, sources } = rates.limits;
    this.rates = rates;
    this.isUnlimited = concurrency === Infinity && rates.windows.length + sources.length === 0 && !this.pacer;
  }

  /** At most `time` if this key's limits allow `ticket` now. Otherwise when to look again, or `Infinity`. */
  readyAt(ticket: T, time: number): number {
    if (this.usedSlots + ticket.payload > this.limits.concurrency) return Infinity;
    const ratesReadyAt = this.rates.readyAt(ticket.cost, time);
    return this.pacer ? Math.max(ratesReadyAt, this.pacer.readyAt(ticket, time)) : ratesReadyAt;
  }

  /** Whether `ticket` must wait for the asker. A higher priority need not, unless the source is the key's own. */
  waitsForAsker(ticket: T): boolean {
    const { asker } = this;
    return asker !== undefined && (asker.needsKeySource || ticket.priority <= asker.priority);
  }

  /** Call it when the prepared ticket cannot go next, since others may need the permits that it holds. */
  unprepare(): void {
    this.prepared?.giveBack();
    this.prepared = undefined;
  }

  override add(ticket: T): void {
    super.add(ticket);
    this.partOf.queued++;
  }

  /** Adds a ticket that has been here before, ahead of those of its priority that arrived after it. */
  putBack(ticket: T): void {
    const hint = this.lastPutBack;
    const isHintAhead =
      hint !== undefined && hint.priority === ticket.priority && hint.arrival < ticket.arrival;
    this.add(ticket);
    this.moveAhead(ticket, (other) => other.arrival > ticket.arrival, isHintAhead ? hint : undefined);
    this.lastPutBack = ticket;
  }

  override remove(ticket: T): void {
    super.remove(ticket);
    this.partOf.queued--;
    if (ticket === this.prepared) this.prepared = undefined;
    if (ticket === this.lastPutBack) this.lastPutBack = undefined;
  }

  override reconsider(): void {
    this.partOf.serve(this);
  }
}

/** An ordered set of keys. */
export interface KeyShelf<T extends Task> {
  readonly first: KeyQueue<T> | undefined;
  add(key: KeyQueue<T>): void;
  remove(key: KeyQueue<T>): void;
}
