import { Heap, type HeapNode } from './heap.js';
import { append, type Linked, type List, unlink } from './list.js';

interface Lane<N> extends List<N>, HeapNode {
  readonly priority: number;
}

const isHigher = (a: { priority: number }, b: { priority: number }): boolean => a.priority > b.priority;

/**
 * One FIFO list, a lane, for each priority in use. A step costs O(1) in a lane that exists, and O(log lanes)
 * when it opens or empties one.
 */
export class Lanes<N extends Linked<N>> {
  readonly #heap = new Heap<Lane<N>>(isHigher);
  readonly #byPriority = new Map<number, Lane<N>>();

  /** The lane of the highest priority. */
  get top(): Lane<N> | undefined {
    return this.#heap.first;
  }

  /** Every lane, in no useful order. */
  get all(): readonly List<N>[] {
    return this.#heap.nodes;
  }

  /** The lane of a priority that is in use. */
  laneOf(priority: number): List<N> {
    return this.#byPriority.get(priority)!;
  }

  add(node: N, priority: number): void {
    let lane = this.#byPriority.get(priority);
    if (!lane) {
      lane = { first: undefined, last: undefined, priority, heapIndex: 0 };
      this.#byPriority.set(priority, lane);
      this.#heap.add(lane);
    }
    append(lane, node);
  }

  remove(node: N, priority: number): void {
    const lane = this.#byPriority.get(priority)!;
    unlink(lane, node);
    if (lane.first) return;
    this.#byPriority.delete(priority);
    this.#heap.remove(lane);
  }
}
