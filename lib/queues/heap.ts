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
  entries: Ranked<T, K>[] = [];
  #arrivals = 0;
  #peakSize = 0;
  readonly #compare: (a: K, b: K) => number;

  constructor(compare: (a: K, b: K) => number) {
    this.#compare = compare;
  }

  abstract prepare(item: T, options: unknown): Ranked<T, K>;

  get size(): number {
    return this.entries.length;
  }

  push(entry: Ranked<T, K>): void {
    this.#fill(this.size, entry, this.size);
    this.#peakSize = Math.max(this.#peakSize, this.size);
  }

  shift(): T | undefined {
    const item = this.peek();
    if (item !== undefined) this.delete(0);
    return item;
  }

  peek(): T | undefined {
    return this.entries[0]?.item;
  }

  find(item: T): number | undefined {
    const { entries } = this;
    let found: number | undefined;
    entries.forEach((entry, index) => {
      if (isSame(entry.item, item) && (found === undefined || this.#precedes(entry, entries[found]!))) {
        found = index;
      }
    });
    return found;
  }

  delete(index: number): void {
    const { entries } = this;
    const last = entries.length - 1;
    if (index < last) this.#fill(index, entries[last]!, last);
    entries.pop();
    // Once optimized, `pop` no longer shrinks an array's memory.
    if (last < this.#peakSize / 4) {
      this.entries = entries.slice();
      this.#peakSize = last;
    }
  }

  clear(): void {
    this.entries = [];
  }

  toArray(): T[] {
    return [...this.entries].sort((a, b) => this.#order(a, b)).map((entry) => entry.item);
  }

  protected rank(item: T, key: K): Ranked<T, K> {
    return { item, key, arrival: ++this.#arrivals };
  }

  /** Adds an item whose key is known to be the least, ahead of its equals, without comparing. */
  protected pushLeast(item: T, key: K): void {
    this.#raise({ item, key, arrival: -++this.#arrivals }, this.size, 0);
  }

  #order(a: Ranked<T, K>, b: Ranked<T, K>): number {
    return this.#compare(a.key, b.key) || a.arrival - b.arrival;
  }

  #precedes(a: Ranked<T, K>, b: Ranked<T, K>): boolean {
    return this.#order(a, b) < 0;
  }

  /** Closes the gap at `gap` with `entry`, which moves up, or down among the first `size` entries. */
  #fill(gap: number, entry: Ranked<T, K>, size: number): void {
    const { entries } = this;
    let target = gap;
    while (target > 0 && this.#precedes(entry, entries[parentOf(target)]!)) target = parentOf(target);
    if (target < gap) return this.#raise(entry, gap, target);
    for (let child; (child = 2 * target + 1) < size; target = child) {
      if (child + 1 < size && this.#precedes(entries[child + 1]!, entries[child]!)) child++;
      if (this.#precedes(entry, entries[child]!)) break;
    }
    for (; target > gap; target = parentOf(target)) {
      const displaced = entries[target]!;
      entries[target] = entry;
      entry = displaced;
    }
    entries[gap] = entry;
  }

  #raise(entry: Ranked<T, K>, gap: number, target: number): void {
    const { entries } = this;
    for (; gap > target; gap = parentOf(gap)) entries[gap] = entries[parentOf(gap)]!;
    entries[target] = entry;
  }
}
