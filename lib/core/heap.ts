export interface HeapNode {
  /** Where the node is in its heap, so that it can leave without a search. */
  heapIndex: number;
}

/** A binary heap. Adding or removing any node takes O(log n). A node's sort key must not change while it is inside. */
export class Heap<N extends HeapNode> {
  /** In no useful order, except that the first is first. */
  readonly nodes: N[] = [];
  readonly #isBefore: (a: N, b: N) => boolean;

  constructor(isBefore: (a: N, b: N) => boolean) {
    this.#isBefore = isBefore;
  }

  get first(): N | undefined {
    return this.nodes.length > 0 ? this.nodes[0] : undefined;
  }

  add(node: N): void {
    this.#put(node, this.#riseFrom(this.nodes.length, node));
  }

  remove(node: N): void {
    const filler = this.nodes.pop()!;
    if (filler === node) return;
    this.#put(filler, this.#sinkFrom(this.#riseFrom(node.heapIndex, filler), filler));
  }

  /** Moves the gap at `index` up for as long as `node` belongs above it, and returns where it ends. */
  #riseFrom(index: number, node: N): number {
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = this.nodes[parentIndex]!;
      if (!this.#isBefore(node, parent)) break;
      this.#put(parent, index);
      index = parentIndex;
    }
    return index;
  }

  /** Moves the gap at `index` down for as long as `node` belongs below it, and returns where it ends. */
  #sinkFrom(index: number, node: N): number {
    const { nodes } = this;
    for (let child = 2 * index + 1; child < nodes.length; child = 2 * index + 1) {
      if (child + 1 < nodes.length && this.#isBefore(nodes[child + 1]!, nodes[child]!)) child++;
      if (!this.#isBefore(nodes[child]!, node)) break;
      this.#put(nodes[child]!, index);
      index = child;
    }
    return index;
  }

  #put(node: N, index: number): void {
    this.nodes[index] = node;
    node.heapIndex = index;
  }
}
