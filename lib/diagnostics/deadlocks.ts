// What counts as a deadlock. A task is taken to wait for every call made inside its callback, since
// few primitives can tell which of them it awaits. A holder that is no task may release at any time.
import { findKnots, GraphNode } from './knots.js';
import { type CallRecord, type PlaceRecord, inTurn, type QueueRecord } from './records.js';

/** Waits and holds that keep one another from ending. */
export interface Deadlock {
  waits: PlaceRecord[];
  holds: PlaceRecord[];
}

class WaitGraph {
  readonly nodes: GraphNode<PlaceRecord>[] = [];
  private readonly calls = new Map<CallRecord, GraphNode<PlaceRecord>>();
  private readonly waits = new Map<CallRecord, GraphNode<PlaceRecord>>();
  /** The nested lines that have no holder, because `Condition.wait` has lent the lock out. */
  private readonly lent: [holders: GraphNode<PlaceRecord>, section: CallRecord][] = [];

  /** @param cutoff Waits and holds that began after it are signs of life, and count as free. */
  constructor(private readonly cutoff: number) {}

  addLine(line: QueueRecord): void {
    if (!line.waiters.size || line.queue?.deref()?.mayOpenOtherwise) return;
    const holds = [...line.holders.values()];
    // A writer needs every reader to leave. Elsewhere, any one release may be enough.
    const holders = this.node(holds[0]?.mode ? 'any' : 'all');
    for (const hold of holds) {
      const node = this.node('any', hold);
      holders.dependOn(node);
      if (hold.since <= this.cutoff) node.dependOn(this.nodeOf(hold.call));
    }
    if (line.section && !holds.length) this.lent.push([holders, line.section]);
    // Only two kinds of waiter can be stuck when the holders are not in the way of those behind them: a
    // writer, with a reader behind it, and a `lockAll`, which another key may hold up.
    let ahead: GraphNode<PlaceRecord> | undefined;
    for (const wait of inTurn(line)) {
      if (wait.since > this.cutoff) continue;
      const node = this.node('any', wait);
      const call = this.nodeOf(wait.call);
      if (!wait.awaitable?.deref()?.unawaited) call.dependOn(node);
      this.waits.set(wait.call, node);
      const readsBesideHolders = wait.mode === 'read' && holds[0]?.mode === 'read';
      if (!readsBesideHolders) node.dependOn(holders);
      if (ahead && (readsBesideHolders || !wait.mode)) node.dependOn(ahead);
      if (wait.mode === 'write') {
        ahead = node;
      } else if (wait.call.joint && line.key !== undefined) {
        const reservations = this.node('any');
        reservations.dependOn(call);
        if (ahead) reservations.dependOn(ahead);
        ahead = reservations;
      }
    }
  }

  /** Those in a lent line wait for its section to have the lock back. Call it once all lines are in. */
  linkLentLines(): void {
    for (const [holders, section] of this.lent) {
      const wait = this.waits.get(section);
      if (wait) holders.dependOn(wait);
    }
  }

  private node(needs: GraphNode['needs'], entry?: PlaceRecord): GraphNode<PlaceRecord> {
    const node = new GraphNode(needs, entry);
    this.nodes.push(node);
    return node;
  }

  /** Also makes each running task around `call` depend on it. */
  private nodeOf(call: CallRecord): GraphNode<PlaceRecord> {
    let inner: GraphNode<PlaceRecord> | undefined;
    for (
      let task: CallRecord | undefined = call;
      task;
      task = task.parent?.running ? task.parent : undefined
    ) {
      const known = this.calls.get(task);
      const node = known ?? this.node('any');
      if (inner) node.dependOn(inner);
      if (known) break;
      this.calls.set(task, node);
      inner = node;
    }
    return this.calls.get(call)!;
  }
}

/** The deadlocks among the waits and holds that began no later than `cutoff`. */
export function findDeadlocks(lines: Iterable<QueueRecord>, cutoff: number): Deadlock[] {
  const graph = new WaitGraph(cutoff);
  for (const line of lines) graph.addLine(line);
  graph.linkLentLines();
  return findKnots(graph.nodes).map((knot) => {
    const entries = knot.flatMap(({ value }) => value ?? []);
    const isWait = (entry: PlaceRecord): boolean => entry.line.waiters.get(entry.call) === entry;
    return { waits: entries.filter(isWait), holds: entries.filter((entry) => !isWait(entry)) };
  });
}
