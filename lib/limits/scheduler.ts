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
import { withdrawTogether } from '../core/waiter.js';
import { Capacity } from './capacity.js';
import { checkCostCount, type Cost, costAt } from './cost.js';
import { type KeyHost, KeyQueue, type Pacer } from './key-queue.js';
import { KeyRotation } from './key-rotation.js';
import type { Limits, Policy } from './policy.js';
import type { LoggedStart } from './rate-window.js';
import { areSameSources, type Source } from './source.js';
import { type SourceHost, SourceLine } from './source-line.js';
import { SourceRequest } from './source-request.js';
import type { Ticket } from './ticket.js';
import { WaiterLimit } from './waiter-limit.js';

type Key = KeyQueue<Ticket>;

/** How a scheduler differs from the limiter's. */
export interface SchedulerOptions<P> {
  /** Makes one more limit for each key. */
  readonly newPacer?: () => P;
  /** If false, tickets of equal priority go in order of arrival, whatever their keys. Default true. */
  readonly keysTakeTurns?: boolean;
  /** If true, `maxWaiters` counts the tickets of all keys together. */
  readonly sharesMaxWaiters?: boolean;
  /** If true, a call without a cost gives a user's own shared source `{ signal }`, and that is the caller's signal. */
  readonly lendsCallersSignal?: boolean;
}

export class Scheduler<P extends Pacer<Ticket> = Pacer<Ticket>>
  implements KeyHost<Ticket>, SourceHost, HoldOwner
{
  /** How many tickets have been granted, and not yet released. */
  active = 0;
  queued = 0;
  readonly capacity: Capacity;
  readonly #options: SchedulerOptions<P>;
  readonly #keys: KeyRotation<Ticket>;
  readonly #asking: SourceLine;
  readonly #waiterLimit: WaiterLimit;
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
    const { keysTakeTurns = true, sharesMaxWaiters = false, newPacer } = options;
    this.capacity = new Capacity(policy.shared, policy.mayHaveRates || newPacer !== undefined);
    this.#options = options;
    this.#keys = new KeyRotation(this, keysTakeTurns);
    this.#asking = new SourceLine(this, this.capacity, keysTakeTurns);
    this.#waiterLimit = new WaiterLimit(this.capacity, this.#asking, sharesMaxWaiters);
    if (policy.perKey) this.#keys.addPermanent(this.#newKey(undefined));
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
    if (refusal && !this.#allows(ticket)) {
      ticket.state = 'ended';
      this.serve(key);
      reportRefusal(this.identity, refusal);
      return Promise.reject(refusal);
    }
    if (key.limits.sources.length > 0) {
      ticket.request = this.#requestOf(ticket, options?.signal);
      ticket.request.refusal = refusal;
      ticket.request.isRetry = retried !== undefined;
      this.#asking.noteArrival(key, priority, this.pending === 0);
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
    const key = this.#keyOf(name);
    ticket.key = key;
    // Every limit is at least 1, so a ticket with the default weight and cost always fits.
    if (ticket.payload > 1 || ticket.cost !== undefined) this.#checkFits(ticket);
    if (this.pending > 0 || key.limits.sources.length > 0 || !this.#allows(ticket)) return false;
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
    if (this.capacity.isTimed) keys.advance(time);
    if (changed) keys.place(changed, time);

    for (let key = keys.current; key !== undefined && !this.#isPaused; key = keys.current) {
      const { size } = key;
      const ticket = key.peek();
      // `peek` drops aborted tickets, and a pacer's answer changes with time. So the key may no longer be ready.
      if (ticket === undefined || key.size !== size || key.pacer) {
        keys.place(key, time);
        if (ticket === undefined || keys.current !== key) continue;
      }
      if (!ticket.needsKeySource) {
        const readyAt = this.capacity.sharedReadyAt(ticket, time);
        if (readyAt > time) {
          // The next ticket waits for a shared limit, and no later ticket may overtake it.
          sharedReadyAt = readyAt;
          break;
        }
        keys.endTurn(key);
      }
      this.#advance(ticket);
      keys.place(key, time);
      if (stopsAfterOne) break;
    }

    if (this.capacity.isTimed) this.#setAlarm(Math.min(sharedReadyAt, keys.wakeAt), time);
    this.#watchers?.forEach((watcher) => watcher.reconsider());
  }

  /** Takes a ticket to its next source, or grants it if there is none. */
  #advance(ticket: Ticket): void {
    const { request } = ticket;
    const source = request?.nextSource;
    if (request === undefined || source === undefined) {
      this.#grant(ticket);
      return ticket.grant(ticket);
    }
    if (request.refusal && !source.showsLine) {
      // This source cannot say whether a call would wait. One call at a time is let through all the same,
      // or `maxWaiters: 0` would refuse every call.
      const others = this.#waiterLimit.count(ticket.key) - (ticket.queue ? 1 : 0);
      if (request.refusal.name === 'TimeoutError' || others > 0) return ticket.abort(request.refusal);
      request.refusal = undefined;
    }
    this.#asking.ask(ticket);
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

  answered(ticket: Ticket, source: Source, isGranted: boolean): void {
    const { key } = ticket;
    const request = ticket.request!;
    if (source.isPerKey) {
      this.#putBack(ticket, isGranted && !this.#isPaused);
    } else if (this.#allows(ticket)) {
      if (request.nextSource) request.countRates();
      this.#advance(ticket);
    } else {
      // A local limit has changed while the source was being asked.
      if (isGranted) this.#returnUselessGrant(ticket);
      request.hasHadTurn = true;
      this.#putBack(ticket, false);
    }
    this.serve(key);
    // A task that starts now counts from its start. One that must still wait counts from the source's grant.
    if (ticket.state !== 'granted') request.countRates();
    if (request.refusal && ticket.queue === key) ticket.abort(request.refusal);
  }

  recalled(ticket: Ticket): void {
    const { refusal } = ticket.request!;
    this.#putBack(ticket, false);
    if (refusal) ticket.abort(refusal);
    else this.keyChanged(ticket);
  }

  /** A shared source has granted a ticket that a local limit now holds back. */
  #returnUselessGrant({ key, request }: Ticket): void {
    const isStopped = key.pacer?.isStopped?.(now()) ?? false;
    // A spread rate holds back all but one of each batch of grants. Those tickets will go soon, so they keep theirs.
    if (isStopped || !this.capacity.hasSpreadRate(key)) request!.returnLatest(isStopped);
  }

  /** @param keepsGrants Only a ticket that holds nothing shared may keep what it holds while it is queued. */
  #putBack(ticket: Ticket, keepsGrants: boolean): void {
    const { key } = ticket;
    key.putBack(ticket);
    ticket.state = 'queued';
    if (keepsGrants) {
      key.unprepare();
      key.prepared = ticket;
    } else {
      ticket.request?.countRates();
      ticket.giveBack();
    }
  }

  decided(ticket: Ticket): void {
    this.#waiterLimit.trim(ticket);
  }

  #setAlarm(readyAt: number, time: number): void {
    const wakeAt = time < this.#keepAliveUntil ? Math.min(readyAt, this.#keepAliveUntil) : readyAt;
    // The alarm keeps the process alive, so it is set only while a ticket depends on it.
    this.#wakeAt = this.queued > 0 && !this.#isPaused ? wakeAt : Infinity;
    this.#alarm.set(this.#wakeAt);
  }

  /** Whether `ticket` may go now, if it is its turn. */
  #allows(ticket: Ticket): boolean {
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
    if (isRetry || this.#waiterLimit.hasRoom(key)) return undefined;
    return tooManyWaiters(this.identity);
  }

  #requestOf(ticket: Ticket, signal: AbortSignal | undefined): SourceRequest {
    const { key, cost } = ticket;
    // The weight is there for a source that reads it, and hidden from one that passes its options on.
    const lendsSignal = this.#options.lendsCallersSignal && cost === undefined;
    const plainOptions = lendsSignal ? Object.defineProperty({ signal }, 'weight', { value: 1 }) : undefined;
    return new SourceRequest(ticket, key.name, key.limits.sources, plainOptions);
  }

  // The keys.

  /** Throws if the key is new, and the `perKey` function fails. */
  #keyOf(name: unknown): Key {
    // An idle key whose windows have passed must ask that function again.
    if (this.policy.perKey === undefined) this.#keys.sweep(now());
    const known = this.#keys.get(name);
    if (known) return known;
    const key = this.#newKey(name);
    // The function may itself have made a call with this key.
    const madeMeanwhile = this.policy.perKey ? undefined : this.#keys.get(name);
    if (madeMeanwhile) return madeMeanwhile;
    this.#keys.add(key);
    return key;
  }

  #newKey(name: unknown): Key {
    return new KeyQueue(this, name, this.policy.limitsFor(name), this.#options.newPacer?.());
  }

  /** Asks the `perKey` function again for one remembered key or, with no argument, for all. If it throws, nothing changes. */
  refresh(...names: [name?: unknown]): void {
    if (this.policy.perKey) return;
    const time = now();
    this.#keys.sweep(time);
    const keys = names.length > 0 ? [this.#keys.get(names[0]) ?? []].flat() : this.#keys.all();
    const changes = new Map(keys.map((key) => [key, this.policy.limitsFor(key.name)]));
    const asking = this.#asking.toArray().filter(({ key }) => changes.has(key));
    const oldLimits = new Map(keys.map((key) => [key, key.limits]));
    withdrawTogether(() => {
      for (const [key, limits] of changes) key.setRates(key.rates.changeTo(limits, time));
      for (const ticket of [...asking, ...keys.flatMap((key) => key.toArray())]) {
        if (ticket.queue) this.#applyNewLimits(ticket, oldLimits.get(ticket.key)!);
      }
      for (const key of keys) this.#keys.place(key, time);
    });
    this.serve();
  }

  #applyNewLimits(ticket: Ticket, oldLimits: Limits): void {
    const { sources } = ticket.key.limits;
    try {
      this.capacity.checkFits(ticket);
    } catch (error) {
      return ticket.abort(error);
    }
    if (areSameSources(sources, oldLimits.sources)) return;
    if (ticket.request?.refusal) return ticket.abort(ticket.request.refusal);
    if (ticket.state === 'asking') {
      this.#asking.takeOut(ticket);
      this.#putBack(ticket, false);
    }
    ticket.request?.cancel();
    ticket.request?.setSources(sources);
    ticket.request ??= this.#requestOf(ticket, ticket.watch?.signal);
  }

  keyChanged({ key }: Ticket): void {
    this.#keys.place(key, this.capacity.time());
  }

  /** Calls `change` with the pacer of a key, and then lets go the tickets that the pacer now allows. */
  withPacer<R>(name: unknown, change: (pacer: P) => R): R {
    const key = this.#keyOf(name);
    try {
      return change(key.pacer as P);
    } finally {
      this.serve(key);
    }
  }

  /** How many tickets of a key count towards `maxWaiters`, or may come to. */
  waitersOf(name: unknown): number {
    return (this.#keys.get(name)?.size ?? 0) + this.#asking.size;
  }

  // Control.

  pause(): void {
    this.#isPaused = true;
    // Whatever sources granted during the pause would all start together at its end.
    this.#asking.recall(this.#asking.toArray());
    if (this.policy.perKey?.sources.length !== 0) this.#giveBackKeyPermits();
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
