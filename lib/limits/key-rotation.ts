// Which key goes next. A key is on at most one shelf, so no step looks at more than the keys that it concerns:
//
//   ready     its first ticket passes the key's own limits. By priority, then in rotation.
//   sleeping  its own rate allows that ticket at a known time. Earliest first.
//   idle      it has no ticket, and is forgotten when its windows have passed. Earliest first.
//   (none)    it waits for an event: a release of its own, or the answer of a source.
import { backgroundTimer } from '../core/clock.js';
import { Lanes } from '../core/lanes.js';
import type { Admission } from './admission.js';
import { readyAt } from './budget.js';
import { KeyQueue } from './key-queue.js';

/** A later call sweeps out a few idle keys. More than this many are worth a timer, in case none comes. */
const FEW_KEYS = 1000;

const firstOn = (shelf: Lanes<KeyQueue>): KeyQueue | undefined => shelf.heap[0]?.first;

export class KeyRotation {
  readonly byName = new Map<unknown, KeyQueue>();
  readonly haveMeters: boolean;
  readonly #ready = new Lanes<KeyQueue>();
  readonly #sleeping = new Lanes<KeyQueue>();
  readonly #idle = new Lanes<KeyQueue>();
  readonly #gate: Admission;
  #hasSweepTimer = false;

  constructor(gate: Admission) {
    this.#gate = gate;
    this.haveMeters = !!(gate.policy.newPacer ?? gate.policy.perKey.rates.length);
  }

  /** The key whose turn it is. */
  get current(): KeyQueue | undefined {
    return firstOn(this.#ready);
  }

  /** When the first sleeping key is due. */
  get wakeAt(): number {
    return firstOn(this.#sleeping)?.dueAt ?? Infinity;
  }

  /** The queue of a key, made if need be. One that gets no ticket is forgotten after its `reconsider`. */
  get(name: unknown): KeyQueue {
    let key = this.byName.get(name);
    if (!key) this.byName.set(name, (key = new KeyQueue(this.#gate, name)));
    return key;
  }

  /** Wakes the keys that are due, and forgets those that have been idle for long enough. */
  advance(time: number): void {
    for (let key; (key = firstOn(this.#sleeping)) && key.dueAt <= time;) this.shelve(key, time);
    let key;
    while ((key = firstOn(this.#idle)) && key.dueAt <= time) this.shelve(key, time);
    if (!key || this.#hasSweepTimer || this.byName.size <= FEW_KEYS) return;
    this.#hasSweepTimer = true;
    backgroundTimer(key.dueAt - time, () => {
      this.#hasSweepTimer = false;
      this.#gate.reconsider();
    });
  }

  /** Puts `key` where its state says. It keeps its place if that is where it is. */
  shelve(key: KeyQueue, time: number): void {
    const { head } = key;
    let shelf: Lanes<KeyQueue> | undefined;
    let rank = 0;
    if (head) {
      const dueAt = (key.dueAt = key.waitsForSource ? Infinity : readyAt(key, head, time));
      if (dueAt <= time) {
        shelf = this.#ready;
        // Asking the key's own source needs nothing that is shared, so it waits for no turn.
        if (head.sources?.[0]?.isPerKey) rank = Infinity;
        else if (this.#gate.policy.order !== 'rotation') rank = head.watch?.priority ?? 0;
      } else if (dueAt < Infinity) {
        shelf = this.#sleeping;
        rank = -dueAt;
      }
    } else if (!key.holders) {
      key.dueAt = time;
      for (const meter of key.meters) key.dueAt = Math.max(key.dueAt, meter.idleAt());
      if (key.dueAt > time) {
        shelf = this.#idle;
        // The keys of one millisecond share a lane.
        rank = -Math.floor(key.dueAt);
      } else if (key.name !== undefined && this.byName.get(key.name) === key) {
        // Calls without a key are the common case, so their queue stays.
        this.byName.delete(key.name);
      }
    }
    if (shelf === key.shelf && rank === key.rank) return;
    key.shelf?.remove(key, key.rank);
    shelf?.add(key, rank);
    key.shelf = shelf;
    key.rank = rank;
  }

  /** Sends the current key behind the others of its priority. */
  endTurn(key: KeyQueue): void {
    if (!key.next) return;
    this.#ready.remove(key, key.rank);
    this.#ready.add(key, key.rank);
  }
}
