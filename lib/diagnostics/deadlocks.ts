// What counts as a deadlock. A task is taken to wait for every call made inside its callback, since
// nothing shows which of them it awaits. A holder that is no task may release at any time.
import { findKnots, Node } from './knots.js';
import { type Call, type Entry, inTurn, type Line } from './records.js';

/** Waits and holds that keep one another from ending. */
export interface Deadlock {
  waits: Entry[];
  holds: Entry[];
}

class WaitGraph {
  readonly nodes: Node<Entry>[] = [];
  private readonly calls = new Map<Call, Node<Entry>>();
  private readonly waits = new Map<Call, Node<Entry>>();
  /** The nested lines that have no holder, because `Condition.wait` has lent the lock out. */
  private readonly lent: [holders: Node<Entry>, section: Call][] = [];

  /** @param cutoff Waits and holds that began after it are signs of life, and count as free. */
  constructor(private readonly cutoff: number) {}

  addLine(line: Line): void {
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
    let ahead: Node<Entry> | undefined;
    for (const wait of inTurn(line)) {
      if (wait.since > this.cutoff) continue;
      const node = this.node('any', wait);
      const call = this.nodeOf(wait.call);
      call.dependOn(node);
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

  private node(needs: Node['needs'], entry?: Entry): Node<Entry> {
    const node = new Node(needs, entry);
    this.nodes.push(node);
    return node;
  }

  /** Also makes each running task around `call` depend on it. */
  private nodeOf(call: Call): Node<Entry> {
    let inner: Node<Entry> | undefined;
    for (let task: Call | undefined = call; task; task = task.parent?.running ? task.parent : undefined) {
      const known = this.calls.get(task);
      const node = known ?? this.node('any');
      if (inner) node.dependOn(inner);
      if (known) break;
      this.calls.set(task, (inner = node));
    }
    return this.calls.get(call)!;
  }
}

/** The deadlocks among the waits and holds that began no later than `cutoff`. */
export function findDeadlocks(lines: Iterable<Line>, cutoff: number): Deadlock[] {
  const graph = new WaitGraph(cutoff);
  for (const line of lines) graph.addLine(line);
  graph.linkLentLines();
  return findKnots(graph.nodes).map((knot) => {
    const entries = knot.flatMap(({ value }) => value ?? []);
    const isWait = (entry: Entry): boolean => entry.line.waiters.get(entry.call) === entry;
    return { waits: entries.filter(isWait), holds: entries.filter((entry) => !isWait(entry)) };
  });
}
