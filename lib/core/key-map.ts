/** Below this size, deleting a key and adding it again is quick. */
const SMALL = 64;

/**
 * A map from users' keys to their queues. V8 keeps a deleted entry in its hash chain until the table is rebuilt,
 * which is rare in a large `Map`. So a key that is deleted and added again and again gets slower each time.
 * This map leaves the entry in place, empty, and removes the empty entries when they outnumber the others.
 */
export class KeyMap<K, V extends object> {
  readonly #entries = new Map<K, V | undefined>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  get(key: K): V | undefined {
    return this.#entries.get(key);
  }

  has(key: K): boolean {
    return this.#entries.get(key) !== undefined;
  }

  /** Adds a key that is not in the map. */
  add(key: K, value: V): void {
    this.#entries.set(key, value);
    this.#size++;
  }

  /** Removes a key that is in the map. */
  remove(key: K): void {
    const entries = this.#entries;
    this.#size--;
    if (entries.size < SMALL) entries.delete(key);
    else entries.set(key, undefined);
    if (entries.size > 2 * this.#size) this.#dropEmptyEntries();
  }

  /** A copy, so the map may change while the caller goes through it. */
  values(): V[] {
    return [...this.#entries.values()].filter((value): value is V => value !== undefined);
  }

  #dropEmptyEntries(): void {
    if (this.#entries.size === 0) return;
    for (const [key, value] of this.#entries) {
      if (value === undefined) this.#entries.delete(key);
    }
  }
}
