// The keys of one scheduler, and which of them goes next. A key is on at most one shelf, so no step has to look
// at all keys:
//
//   ready     Its first ticket passes the key's own limits. By priority, then in rotation.
//   sleeping  Its own rates allow that ticket at a known time. Earliest first.
//   idle      It has no ticket, and is forgotten when its windows have passed. Earliest first.
//   (none)    It waits for an event: one of its tasks to end, or a source to answer.
import { backgroundTimer, now } from '../core/clock.js';
import { Heap } from '../core/heap.js';
import { KeyMap } from '../core/key-map.js';
import { Lanes } from '../core/lanes.js';
import type { KeyHost, KeyQueue, KeyShelf, Task } from './key-queue.js';

/** Later calls sweep out a few idle keys. More keys than this are worth a timer, in case no call comes. */
const FEW_KEYS = 1000;

/** Highest rank first, then lowest order. */
function isBefore<T extends Task>(a: KeyQueue<T>, b: KeyQueue<T>): boolean {
  return a.rank === b.rank ? a.order < b.order : a.rank > b.rank;
}

/** The `order` of a ready key whose first ticket has had its turn already. Other keys that take turns have 0. */
const RESUMING = -1;

/** The same order as `isBefore`, with equals first come, first served. Unlike a heap, many keys do not slow it. */
class TurnTaking<T extends Task> implements KeyShelf<T> {
  first: KeyQueue<T> | undefined = undefined;
  readonly #resuming = new Lanes<KeyQueue<T>>();
  readonly #others = new Lanes<KeyQueue<T>>();

  add(key: KeyQueue<T>): void {
    this.#lanesOf(key).add(key, key.rank);
    this.#findFirst();
  }

  remove(key: KeyQueue<T>): void {
    this.#lanesOf(key).remove(key, key.rank);
    this.#findFirst();
  }

  #findFirst(): void {
    const resuming = this.#resuming.top?.first;
    const other = this.#others.top?.first;
    this.first = resuming && (other === undefined || isBefore(resuming, other)) ? resuming : other;
  }

  #lanesOf(key: KeyQueue<T>): Lanes<KeyQueue<T>> {
    return key.order === RESUMING ? this.#resuming : this.#others;
  }
}

interface RotationRules {
  /** If false, the ready key whose first ticket arrived first goes next. */
  readonly keysTakeTurns: boolean;
  /** False if a user's function gives each new key its limits. */
  readonly haveFixedLimits: boolean;
}

export class KeyRotation<T extends Task> {
  readonly #byName = new KeyMap<unknown, KeyQueue<T>>();
  readonly #ready: KeyShelf<T>;
  readonly #sleeping = new Heap<KeyQueue<T>>(isBefore);
  readonly #idle = new Heap<KeyQueue<T>>(isBefore);
  readonly #host: KeyHost<T>;
  readonly #newKey: (name: unknown) => KeyQueue<T>;
  readonly #takesTurns: boolean;
  /** The key of the calls without one. They are the common case, so under fixed limits it is never forgotten. */
  readonly #permanent: KeyQueue<T> | undefined;
  #hasSweepTimer = false;

  constructor(host: KeyHost<T>, newKey: (name: unknown) => KeyQueue<T>, rules: RotationRules) {
    this.#host = host;
    this.#newKey = newKey;
    this.#takesTurns = rules.keysTakeTurns;
    this.#ready = rules.keysTakeTurns ? new TurnTaking() : new Heap(isBefore);
    this.#permanent = rules.haveFixedLimits ? newKey(undefined) : undefined;
    if (this.#permanent) this.#byName.add(undefined, this.#permanent);
  }

  /** The key whose turn it is. */
  get current(): KeyQueue<T> | undefined {
    return this.#ready.first;
  }

  /** When the first sleeping key is due. */
  get wakeAt(): number {
    return this.#sleeping.first?.order ?? Infinity;
  }

  find(name: unknown): KeyQueue<T> | undefined {
    return name === undefined && this.#permanent ? this.#permanent : this.#byName.get(name);
  }

  isReady(key: KeyQueue<T>): boolean {
    return key.shelf === this.#ready;
  }

  all(): KeyQueue<T>[] {
    return this.#byName.values();
  }

  /**
   * The key of this name, which is made if it is not remembered. If it gets no ticket, the next `place` forgets it
   * again. Throws if the user's function does.
   */
  obtain(name: unknown): KeyQueue<T> {
    const asksFunction = this.#permanent === undefined;
    // An idle key whose windows have passed must ask the function again.
    if (asksFunction) this.sweep(now());
    const known = this.find(name);
    if (known) return known;
    const key = this.#newKey(name);
    // The function may itself have made a call with this key.
    const madeMeanwhile = asksFunction ? this.find(name) : undefined;
    if (madeMeanwhile) return madeMeanwhile;
    this.#byName.add(name, key);
    return key;
  }

  /** Forgets the keys that have been idle for long enough. */
  sweep(time: number): void {
    this.#placeDueKeys(this.#idle, time);
  }

  /** Wakes the keys that are due, and forgets those that have been idle for long enough. */
  catchUp(time: number): void {
    this.#placeDueKeys(this.#sleeping, time);
    this.sweep(time);
    const nextIdle = this.#idle.first;
    if (nextIdle === undefined || this.#hasSweepTimer || this.#byName.size <= FEW_KEYS) return;
    this.#hasSweepTimer = true;
    backgroundTimer(nextIdle.order - time, () => {
      this.#hasSweepTimer = false;
      this.#host.serve();
    });
  }

  /** Puts `key` on the shelf that its state calls for. If it is there already, it keeps its place. */
  place(key: KeyQueue<T>, time: number): void {
    const { head } = key;
    if (head !== undefined) {
      // Only a priority can move a ready key that has no limits. Without this, `limit(fn)` is a seventh slower.
      const staysPut = key.shelf === this.#ready && key.isUnlimited && key.rank === head.priority;
      return staysPut ? undefined : this.#placeWaiting(key, head, time);
    }
    if (key.away > 0 || key === this.#permanent) return this.#move(key, undefined, 0, 0);
    const { idleAt } = key;
    if (idleAt > time) return this.#move(key, this.#idle, 0, idleAt);
    this.#move(key, undefined, 0, 0);
    if (this.#byName.get(key.name) === key) this.#byName.remove(key.name);
  }

  /** Sends the current key behind the others of its priority. */
  endTurn(key: KeyQueue<T>): void {
    if (key.next === undefined) return;
    this.#ready.remove(key);
    this.#ready.add(key);
  }

  #placeWaiting(key: KeyQueue<T>, head: T, time: number): void {
    const readyAt = key.waitsForAsker(head) ? Infinity : key.readyAt(head, time);
    if (key.prepared && (key.prepared !== head || readyAt > time)) key.unprepare();
    if (readyAt === Infinity) return this.#move(key, undefined, 0, 0);
    if (readyAt > time) return this.#move(key, this.#sleeping, 0, readyAt);
    // Asking the key's own source needs nothing that is shared, so it does not wait for a turn.
    const rank = head.needsKeySource ? Infinity : head.priority;
    const turn = head.hasHadTurn ? RESUMING : 0;
    this.#move(key, this.#ready, rank, this.#takesTurns ? turn : head.arrival);
  }

  #placeDueKeys(shelf: KeyShelf<T>, time: number): void {
    for (let key = shelf.first; key !== undefined && key.order <= time; key = shelf.first)
      this.place(key, time);
  }

  #move(key: KeyQueue<T>, shelf: KeyShelf<T> | undefined, rank: number, order: number): void {
    if (shelf === key.shelf && rank === key.rank && order === key.order) return;
    key.shelf?.remove(key);
    key.shelf = shelf;
    key.rank = rank;
    key.order = order;
    shelf?.add(key);
  }
}
