// The scheduler behind the limiter, RateLimiter and throttleFetch. Each task is a ticket (ticket.ts), which waits
// in the queue of its key. Calls without a key use the key `undefined`.
//
// `serve` is the one grant loop. It takes the key whose turn it is (key-rotation.ts). If the shared limits allow
// that key's first ticket too, the ticket asks its next source (source-line.ts) or, with none left, is granted.
import { checkWait } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { reportRefusal, tooManyWaiters, waitCancelled, waitTimeout } from '../core/failures.js';
import { priorityOf } from '../core/gate.js';
import type { HoldOwner } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import { tracer } from '../core/trace.js';
import type { PriorityOptions, WaitOptions } from '../core/types.js';
import { failTogether } from '../core/wait-queue.js';
import { Capacity } from './capacity.js';
import { checkCostCount, type Cost, costAt } from './cost.js';
import { type KeyHost, KeyQueue, type Pacer } from './key-queue.js';
import { KeyRotation } from './key-rotation.js';
import type { Policy } from './policy.js';
import type { LoggedStart } from './rate-window.js';
import { refreshKeys } from './refresh.js';
import { type SourceHost, SourceLine } from './source-line.js';
import type { Ticket } from './ticket.js';

type Key = KeyQueue<Ticket>;

/** How a scheduler differs from the limiter's. */
export interface SchedulerOptions<P> {
  /** Makes one more limit for each key. */
  readonly newPacer?: () => P;
  /** If false, tickets of equal priority go in order of arrival, whatever their keys. Default true. */
  readonly keysTakeTurns?: boolean;
  /** If true, `maxWaiters` counts the tickets of all keys together. */
  readonly sharesMaxWaiters?: boolean;
  /**
   * If true, and the call has no cost, a user's own shared source is given only `{ signal }`. That is the caller's
   * own signal, where it would otherwise be one of ours.
   */
  readonly lendsCallersSignal?: boolean;
}

export class Scheduler<P extends Pacer<Ticket> = Pacer<Ticket>>
  implements KeyHost<Ticket>, SourceHost, HoldOwner
{
  /** How many tickets have been granted, and not yet released. */
  active = 0;
  /** How many tickets are in the keys' queues. */
  queued = 0;
  readonly capacity: Capacity;
  readonly #keys: KeyRotation<Ticket>;
  readonly #asking: SourceLine;
  readonly #alarm = new Alarm(() => this.serve());
  #watchers: { reconsider(): void }[] | undefined = undefined;
  #isPaused = false;
  #arrivals = 0;
  /** When the alarm rings. */
  #wakeAt = Infinity;
  #keepAliveUntil = 0;

  constructor(
    readonly identity: Identity,
    readonly policy: Policy,
    options: SchedulerOptions<P> = {},
  ) {
    const { keysTakeTurns = true, sharesMaxWaiters = false, lendsCallersSignal = false, newPacer } = options;
    const newKey = (name: unknown): Key => new KeyQueue(this, name, policy.limitsFor(name), newPacer?.());
    this.capacity = new Capacity(policy.shared, policy.mayHaveRates || newPacer !== undefined);
    this.#keys = new KeyRotation(this, newKey, {
      keysTakeTurns,
      haveFixedLimits: policy.perKey !== undefined,
    });
    this.#asking = new SourceLine(this, this.capacity, {
      keysTakeTurns,
      sharesMaxWaiters,
      lendsCallersSignal,
    });
  }

  /** How many tickets are queued or asking. */
  get pending(): number {
    return this.queued + this.#asking.size;
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** For diagnostics: tickets that wait for `resume`, a time or a source are not deadlocked. */
  get mayOpenOtherwise(): boolean {
    return this.#isPaused || this.#wakeAt < Infinity || this.#asking.size > 0;
  }

  // A call: `admit`, then `start`, then the ticket's `release`.

  /**
   * Resolves with `ticket` once it is granted. Throws if it can never fit, if `options` is bad, or if its signal
   * has aborted.
   * @param retried An earlier ticket of the same call. The new one takes its place in line, also past `maxWaiters`.
   */
  admit<T extends Ticket>(
    ticket: T,
    name: unknown,
    options: (WaitOptions & PriorityOptions) | undefined,
    retried?: Ticket,
  ): Promise<T> {
    let priority = 0;
    if (options !== undefined) {
      priority = priorityOf(options);
      checkWait(options, this.identity);
      ticket.follow(options.signal);
    }
    ticket.arrival = retried?.arrival ?? ++this.#arrivals;
    if (this.tryAdmit(ticket, name)) return Promise.resolve(ticket);

    const { key } = ticket;
    const refusal = this.#refusalOf(key, options?.timeout, retried !== undefined);
    if (refusal && !this.allows(ticket)) {
      ticket.state = 'ended';
      this.serve(key);
      reportRefusal(this.identity, refusal);
      return Promise.reject(refusal);
    }
    if (key.limits.sources.length > 0) {
      this.#asking.prepare(ticket, {
        signal: options?.signal,
        priority,
        refusal,
        isRetry: retried !== undefined,
      });
    }

    // Only the grant loop can tell whether it is this ticket's turn, so it queues even if it may not stay.
    const granted = ticket.begin<T>(this.identity, options, priority);
    ticket.state = 'queued';
    if (retried) key.putBack(ticket);
    else key.add(ticket);
    // Behind another ticket it changes nothing. But the alarm may be late, and this is a chance to catch up.
    if (key.head === ticket || this.#wakeAt < Infinity) this.serve(key);
    if (refusal && ticket.queue === key) ticket.abort(refusal);
    return granted;
  }

  /** Grants `ticket` if nobody waits, it needs no source, and every limit allows it. Throws if it can never fit. */
  tryAdmit(ticket: Ticket, name: unknown): boolean {
    const key = this.#keys.obtain(name);
    ticket.key = key;
    // Every limit is at least 1, so a ticket with the default weight and cost always fits.
    if (ticket.payload > 1 || ticket.cost !== undefined) this.#checkFits(ticket);
    if (this.pending > 0 || key.limits.sources.length > 0 || !this.allows(ticket)) return false;
    this.#grant(ticket);
    return true;
  }

  /**
   * Call it after the grant, just before the work. The rates count the ticket from now on. Throws if its lease is lost.
   * @param starts Collects what `setCost` needs.
   */
  start(ticket: Ticket, starts?: LoggedStart[]): void {
    const { capacity } = this;
    const { key, request } = ticket;
    if (request && ticket.lostWith) throw ticket.lostWith;
    if (capacity.isTimed) capacity.record(ticket, starts);
    ticket.state = 'started';
    request?.start();
    if (capacity.isTimed && (capacity.sharedRates.awaitsStart || key.rates.awaitsStart)) this.serve(key);
  }

  /** Changes what a started ticket counts in its rates. Throws if `cost` is a list of the wrong length. */
  setCost(ticket: Ticket, starts: readonly LoggedStart[], cost: Cost): void {
    if (!this.policy.mayHaveRates) return;
    checkCostCount(cost, ticket.keyRates.limits.rateCount);
    const time = now();
    for (const start of starts) start.window.setCost(start, costAt(cost, start.window.position), time);
    ticket.request?.setCost(cost);
    this.serve(ticket.key);
  }

  /** The ticket's own `release` calls this. */
  release(ticket: Ticket): void {
    tracer?.released(ticket, this);
    this.capacity.free(ticket);
    ticket.state = 'ended';
    ticket.key.away--;
    this.active--;
    ticket.giveBack();
    // Freeing slots can make a key ready, but changes nothing for one that is.
    this.serve(this.#keys.isReady(ticket.key) ? undefined : ticket.key);
  }

  // The grant loop.

  /**
   * Lets go every ticket that may go now, and sets the alarm for the next.
   * @param changed A key whose own state has changed.
   * @param stopsAfterOne Lets one ticket go at most. The caller must then serve again soon.
   */
  serve(changed?: Key, stopsAfterOne: boolean = false): void {
    const keys = this.#keys;
    const time = this.capacity.time();
    let sharedReadyAt = Infinity;
    if (this.capacity.isTimed) keys.catchUp(time);
    if (changed) keys.place(changed, time);

    for (let key = keys.current; key !== undefined && !this.#isPaused; key = keys.current) {
      const { size } = key;
      const ticket = key.peek();
      // `peek` drops aborted tickets, and a pacer's answer changes with time. So the key may no longer be ready.
      if (ticket === undefined || key.size !== size || key.pacer) {
        keys.place(key, time);
        if (ticket === undefined || keys.current !== key) continue;
      }
      if (key.prepared?.request?.hasStaleGrant) key.unprepare();
      if (!ticket.needsKeySource) {
        const readyAt = this.capacity.sharedReadyAt(ticket, time);
        if (readyAt > time) {
          // The next ticket waits for a shared limit, and no later ticket may overtake it.
          sharedReadyAt = readyAt;
          break;
        }
        keys.endTurn(key);
      }
      this.advance(ticket);
      keys.place(key, time);
      if (stopsAfterOne) break;
    }

    if (this.capacity.isTimed) this.#setAlarm(Math.min(sharedReadyAt, keys.wakeAt), time);
    this.#watchers?.forEach((watcher) => watcher.reconsider());
  }

  /** Takes a ticket that every local limit allows to its next source, or grants it if there is none. */
  advance(ticket: Ticket): void {
    if (ticket.request?.nextSource) return this.#asking.ask(ticket);
    this.#grant(ticket);
    ticket.grant(ticket);
  }

  #grant(ticket: Ticket): void {
    if (!ticket.hasWork) {
      tracer?.passed(this.identity, ticket);
      this.capacity.record(ticket);
      ticket.state = 'ended';
      return;
    }
    ticket.state = 'granted';
    ticket.key.away++;
    this.active++;
    this.capacity.reserve(ticket);
    ticket.bind(this);
  }

  #setAlarm(readyAt: number, time: number): void {
    const wakeAt = time < this.#keepAliveUntil ? Math.min(readyAt, this.#keepAliveUntil) : readyAt;
    // The alarm keeps the process alive, so it is set only while a ticket depends on it.
    this.#wakeAt = this.queued > 0 && !this.#isPaused ? wakeAt : Infinity;
    this.#alarm.set(this.#wakeAt);
  }

  /** Whether `ticket` may go now, if it is its turn. */
  allows(ticket: Ticket): boolean {
    return !this.#isPaused && this.capacity.allows(ticket);
  }

  #checkFits(ticket: Ticket): void {
    try {
      this.capacity.checkFits(ticket);
    } catch (error) {
      // Its key may have been made just for it.
      this.keyChanged(ticket);
      throw error;
    }
  }

  /** Why a newcomer may not wait, if there is a reason. */
  #refusalOf(key: Key, timeout: number | undefined, isRetry: boolean): Error | undefined {
    if (timeout !== undefined && timeout <= 0) return waitTimeout(this.identity, timeout);
    if (isRetry || this.#asking.waiterLimit.hasRoom(key)) return undefined;
    return tooManyWaiters(this.identity);
  }

  // The keys.

  /** Asks the `perKey` function again for one remembered key or, with no argument, for all. */
  refresh(...names: [name?: unknown]): void {
    if (this.policy.perKey) return;
    this.#keys.sweep(now());
    const keys = names.length > 0 ? [this.#keys.find(names[0]) ?? []].flat() : this.#keys.all();
    refreshKeys(keys, this.policy, this.capacity, this.#asking);
    for (const key of keys) this.#keys.place(key, now());
    this.serve();
  }

  keyChanged({ key }: Ticket): void {
    this.#keys.place(key, this.capacity.time());
  }

  /** Calls `change` with the pacer of a key, and then lets go the tickets that the pacer now allows. */
  withPacer<R>(name: unknown, change: (pacer: P) => R): R {
    const key = this.#keys.obtain(name);
    try {
      return change(key.pacer as P);
    } finally {
      this.serve(key);
    }
  }

  /** How many tickets of a key count towards `maxWaiters`, or may come to. */
  waitersOf(name: unknown): number {
    return (this.#keys.find(name)?.size ?? 0) + this.#asking.size;
  }

  // Control.

  pause(): void {
    this.#isPaused = true;
    // Whatever sources granted during the pause would all start together at its end.
    this.#asking.recall(this.#asking.toArray());
    if (this.policy.mayHaveSources) this.#giveBackKeyPermits();
    this.serve();
  }

  #giveBackKeyPermits(): void {
    for (const key of this.#keys.all()) {
      if (key.prepared === undefined) continue;
      key.unprepare();
      this.#keys.place(key, now());
    }
  }

  resume(): void {
    this.#isPaused = false;
    this.serve();
  }

  /** Every ticket that is queued or asking. */
  pendingTickets(): Ticket[] {
    const queued = this.queued > 0 ? this.#keys.all().flatMap((key) => key.toArray()) : [];
    return [...this.#asking.toArray(), ...queued];
  }

  cancelWaiters(reason: unknown = waitCancelled(this.identity)): void {
    failTogether(this.pendingTickets(), reason);
  }

  /** Runs the rule of `watcher` after every change of `active` or `pending`. */
  addWatcher(watcher: { reconsider(): void }): void {
    this.#watchers = [...(this.#watchers ?? []), watcher];
  }

  /** Keeps the process alive until `time` if tickets wait, because a background timer will free a slot by then. */
  keepAliveUntil(time: number): void {
    this.#keepAliveUntil = Math.max(this.#keepAliveUntil, time);
    this.serve();
  }
}
