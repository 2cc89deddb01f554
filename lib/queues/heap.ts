import { isSame, type Store } from './store.js';

export interface Ranked<T, K> {
  readonly item: T;
  readonly key: K;
  /** Breaks ties between equal keys. */
  readonly arrival: number;
}

function parentOf(index: number): number {
  return (index - 1) >> 1;
}

/**
 * Least key first, and first in, first out among equals. Each change does all its comparing before it
 * moves anything, so a comparator that throws leaves the heap as it was.
 */
export abstract class Heap<T, K> implements Store<T, Ranked<T, K>, number> {
  /** The keys of `#entries` once more: reading them through the entries costs a cache miss each. */
  protected keys: K[] = [];
  #entries: Ranked<T, K>[] = [];
  #arrivals = 0;
  #peakSize = 0;
  readonly #compare: (a: K, b: K) => number;

  constructor(compare: (a: K, b: K) => number) {
    this.#compare = compare;
  }

  abstract prepare(item: T, options: unknown): Ranked<T, K>;

  get size(): number {
    return this.keys.length;
  }

  push(entry: Ranked<T, K>): void {
    this.#raise(entry, this.size, this.#climb(entry, this.size));
    this.#peakSize = Math.max(this.#peakSize, this.size);
  }

  shift(): T | undefined {
    const item = this.peek();
    if (item !== undefined) this.delete(0);
    return item;
  }

  peek(): T | undefined {
    return this.#entries[0]?.item;
  }

  find(item: T): number | undefined {
    let found: number | undefined;
    this.#entries.forEach((entry, index) => {
      if (isSame(entry.item, item) && (found === undefined || this.#precedes(entry.key, entry, found))) {
        found = index;
      }
    });
    return found;
  }

  delete(index: number): void {
    const last = this.size - 1;
    if (index < last) this.#fill(index, last);
    this.keys.pop();
    this.#entries.pop();
    // Once optimized, `pop` no longer shrinks an array's memory.
    if (last < this.#peakSize / 4) this.#keep(last);
  }

  clear(): void {
    this.#keep(0);
  }

  toArray(): T[] {
    return [...this.#entries]
      .sort((a, b) => this.#compare(a.key, b.key) || a.arrival - b.arrival)
      .map((entry) => entry.item);
  }

  protected rank(item: T, key: K): Ranked<T, K> {
    return { item, key, arrival: ++this.#arrivals };
  }

  /** Adds an item whose key is known to be the least, ahead of its equals, without comparing. */
  protected pushLeast(item: T, key: K): void {
    this.#raise({ item, key, arrival: -++this.#arrivals }, this.size, 0);
  }

  #precedes(key: K, entry: Ranked<T, K>, index: number): boolean {
    return (this.#compare(key, this.keys[index]!) || entry.arrival - this.#entries[index]!.arrival) < 0;
  }

  /** How far `entry` would rise from `index`. */
  #climb(entry: Ranked<T, K>, index: number): number {
    while (index > 0 && this.#precedes(entry.key, entry, parentOf(index))) index = parentOf(index);
    return index;
  }

  /** Closes the gap at `gap` with the entry at `last`. */
  #fill(gap: number, last: number): void {
    const { keys } = this;
    const entries = this.#entries;
    let entry = entries[last]!;
    let { key } = entry;
    let target = this.#climb(entry, gap);
    if (target < gap) return this.#raise(entry, gap, target);
    // It most likely belongs near the bottom, so going all the way down and then back halves the comparing.
    for (let child = 2 * target + 1; child < last; child = 2 * target + 1) {
      target =
        child + 1 < last && this.#precedes(keys[child + 1]!, entries[child + 1]!, child) ? child + 1 : child;
    }
    while (target > gap && this.#precedes(key, entry, target)) target = parentOf(target);
    for (; target >= gap; target = parentOf(target)) {
      const displacedKey = keys[target]!;
      const displaced = entries[target]!;
      keys[target] = key;
      entries[target] = entry;
      key = displacedKey;
      entry = displaced;
    }
  }

  #raise(entry: Ranked<T, K>, gap: number, target: number): void {
    const { keys } = this;
    const entries = this.#entries;
    for (; gap > target; gap = parentOf(gap)) {
      keys[gap] = keys[parentOf(gap)]!;
      entries[gap] = entries[parentOf(gap)]!;
    }
    keys[target] = entry.key;
    entries[target] = entry;
  }

  #keep(size: number): void {
    this.keys = this.keys.slice(0, size);
    this.#entries = this.#entries.slice(0, size);
    this.#peakSize = size;
  }
}
