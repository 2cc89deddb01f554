// The tasks of one invocation form a tree, and an abort travels down it. Every walk is a loop, because the tree
// may be of any depth. A task that has ended stays in the tree only while an abort may have to pass through it.
import { AbortScope } from '../core/abort.js';

export class TaskNode {
  /** Why it was aborted, if it was. */
  aborted: { reason: unknown } | undefined = undefined;
  /** Whether its own code has ended. Its forks may go on. */
  ended = false;
  /** How many joins wait for it. Any of them may yet abort it, to reach its forks. */
  joiners = 0;
  /** On the root: called when it and every task below it have ended. */
  onGone: (() => void) | undefined = undefined;
  #parent: TaskNode | undefined;
  #children: Set<TaskNode> | undefined;
  #scope: AbortScope | undefined;

  /** @param onAbort Called before any signal aborts. It must run no user's code. */
  constructor(
    parent: TaskNode | undefined,
    private readonly onAbort: (reason: unknown) => void,
  ) {
    this.#parent = parent;
    if (!parent) return;
    parent.#children ??= new Set();
    parent.#children.add(this);
  }

  get signal(): AbortSignal {
    if (!this.#scope) {
      this.#scope = new AbortScope();
      if (this.aborted) this.#scope.abort(this.aborted.reason);
    }
    return this.#scope.signal;
  }

  /** Aborts `nodes` and all below them. */
  static abortAll(nodes: TaskNode[], reason: unknown): void {
    const aborted = { reason };
    const reached = [...nodes];
    const scopes = [];
    for (const node of reached) {
      if (node.aborted) continue;
      node.aborted = aborted;
      node.onAbort(reason);
      if (!node.ended) scopes.push(node.#scope);
      node.#children?.forEach((child) => reached.push(child));
    }
    // Listeners run last, when nothing that they do can start an aborted task.
    for (const scope of scopes) scope?.abort(reason);
  }

  /** Takes `node` out of the tree if it is no longer needed there, and so on up. */
  static prune(node: TaskNode): void {
    while (node.ended) {
      const parent = node.#parent;
      const children = node.#children;
      const childCount = children?.size ?? 0;
      if (!parent) {
        if (childCount === 0) node.onGone?.();
        return;
      }
      if (childCount > 1 || (childCount === 1 && node.joiners > 0)) return;
      // An only child takes its place, so that a chain of tasks that each fork the next stays short.
      for (const child of children ?? []) {
        child.#parent = parent;
        parent.#children!.add(child);
      }
      parent.#children!.delete(node);
      node.#parent = undefined;
      node.#children = undefined;
      node = parent;
    }
  }
}
