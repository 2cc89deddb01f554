import { createAsyncStorage } from '../core/async-context.js';
import { now } from '../core/clock.js';
import { Seat } from '../core/joint-wait.js';
import { isThenable } from '../core/thenable.js';
import type { TracedQueue, Tracer } from '../core/trace.js';
import type { Waiter } from '../core/waiter.js';
import { callSite } from './call-site.js';
import { Channels } from './channels.js';
import type { Call, Entry, Line } from './records.js';

/** How many collected primitives, and collected guards of one primitive, are remembered. */
const MOST_LOST = 100;
const LONGEST_KEY = 200;

/** Hears of each change, with the wait that began inside a task if that was the change. */
export type ChangeListener = (nested?: Entry, waiter?: Waiter) => void;

/** Turns the core's trace into records of who holds what, and who waits. */
export class Ledger implements Tracer {
  /** The lines with a holder or a waiter. */
  readonly busy = new Set<Line>();
  /** The waits that began inside a task, oldest first. Every deadlock has one. */
  readonly nested = new Set<Entry>();
  readonly listeners = new Set<ChangeListener>();

  private readonly tasks = createAsyncStorage<Call>();
  private readonly channels = new Channels();
  private readonly calls = new WeakMap<object, Call>();
  private readonly lines = new WeakMap<TracedQueue, Line>();
  private readonly stranded: Line[] = [];
  private readonly collected = new FinalizationRegistry<() => void>((forget) => forget());
  private origin: Error | undefined = undefined;
  private lastId = 0;

  parked(waiter: Waiter, queue: TracedQueue): void {
    const entry = this.enter(this.callOf(waiter, queue), waiter, queue);
    entry.line.waiters.set(entry.call, entry);
    entry.line.queue ??= new WeakRef(queue);
    if (!entry.call.parent?.running) return this.changed();
    this.nested.add(entry);
    this.changed(entry, waiter);
  }

  failing(waiter: Waiter): void {
    const call = this.calls.get(waiter);
    if (call) call.failed = true;
  }

  left(waiter: Waiter, queue: TracedQueue): void {
    const entry = this.remove('waiters', waiter, queue);
    if (!entry) return;
    this.nested.delete(entry);
    entry.waiter = undefined;
    // What is held reports its wait with the hold. A seat cannot tell whether it was the one chosen.
    if (!('release' in queue || waiter instanceof Seat || entry.call.failed)) {
      this.channels.acquired(queue.identity, now() - entry.since);
    }
  }

  held(hold: Waiter, gate: TracedQueue, waiter: Waiter): void {
    const request = this.callOf(waiter, gate);
    // A guard that takes its lock back after `Condition.wait` is still the same task.
    const call = this.calls.get(hold) ?? request;
    this.calls.set(hold, call);
    const entry = this.enter(call, hold, gate);
    entry.line.holders.set(call, entry);
    this.collected.register(hold, this.loseGuard.bind(this, entry), entry);
    if (call.holdCount++ === 0) {
      const waitedSince = entry.line.waiters.get(request)?.since ?? request.calledAt;
      this.channels.acquired(gate.identity, entry.since - waitedSince);
    }
    this.changed();
  }

  released(hold: Waiter, gate: TracedQueue): void {
    const entry = this.remove('holders', hold, gate);
    if (!entry) return;
    this.collected.unregister(entry);
    if (--entry.call.holdCount === 0) this.channels.released(gate.identity, now() - entry.since);
  }

  onBehalfOf<T>(origin: Error, fn: () => T): T {
    this.origin = origin;
    try {
      return fn();
    } finally {
      this.origin = undefined;
    }
  }

  run<H extends object, T>(hold: H, fn: (hold: H) => T): T {
    const call = this.calls.get(hold);
    if (!call || !this.tasks) return fn(hold);
    const end = (): void => {
      call.running = false;
      // Tasks that each start a successor must not add up to an endless chain.
      call.parent = undefined;
    };
    call.running = true;
    let promise: Promise<unknown> | undefined;
    try {
      const result = this.tasks.run(call, fn, hold);
      // The caller gets the promise in a thenable's place, since a second `then` may start its work again.
      return isThenable(result) ? ((promise = Promise.resolve(result)) as T) : result;
    } finally {
      if (promise) promise.then(end, end);
      else end();
    }
  }

  /** Stops following async context, which on Node 20 slows every promise. */
  close(): void {
    this.tasks?.disable();
  }

  private callOf(waiter: Waiter, queue: TracedQueue): Call {
    const owner = ownerOf(waiter);
    let call = this.calls.get(owner);
    if (!call) {
      const parent = this.tasks?.getStore();
      call = {
        id: ++this.lastId,
        site: callSite(queue.identity.kind, this.origin),
        calledAt: now(),
        joint: owner !== waiter,
        parent: parent?.running ? parent : undefined,
        running: false,
        failed: false,
        holdCount: 0,
      };
      this.calls.set(owner, call);
    }
    return call;
  }

  private enter(call: Call, { payload, watch }: Waiter, queue: TracedQueue): Entry {
    let line = this.lines.get(queue);
    if (!line) {
      const key = 'key' in queue ? keyText(queue.key) : undefined;
      const section = queue.hold && this.calls.get(queue.hold);
      line = {
        identity: queue.identity,
        key,
        section,
        holders: new Map(),
        waiters: new Map(),
        queue: undefined,
      };
      this.lines.set(queue, line);
    }
    if (!this.busy.has(line)) {
      this.busy.add(line);
      this.collected.register(queue, this.loseLine.bind(this, line), line);
    }
    // A queue's payload is the user's item, which may be any text.
    const mode = 'release' in queue && (payload === 'read' || payload === 'write') ? payload : undefined;
    return { call, line, since: now(), mode, priority: watch?.priority ?? 0 };
  }

  /** Finds nothing for a wait or hold that began before diagnostics did. */
  private remove(role: 'holders' | 'waiters', waiter: Waiter, queue: TracedQueue): Entry | undefined {
    const entry = this.lines.get(queue)?.[role].get(this.calls.get(ownerOf(waiter))!);
    if (!entry) return undefined;
    const { line } = entry;
    line[role].delete(entry.call);
    if (!line.holders.size && !line.waiters.size) {
      this.busy.delete(line);
      this.collected.unregister(line);
    }
    this.changed();
    return entry;
  }

  private changed(nested?: Entry, waiter?: Waiter): void {
    for (const listener of this.listeners) listener(nested, waiter);
  }

  /** A program may drop guards for ever, by pairing `acquire` with `addPermits`. */
  private loseGuard(entry: Entry): void {
    const { holders } = entry.line;
    if (holders.size > MOST_LOST) holders.delete(entry.call);
  }

  private loseLine(line: Line): void {
    if (line.waiters.size && this.stranded.push(line) <= MOST_LOST) return;
    const dropped = line.waiters.size ? this.stranded.shift()! : line;
    this.busy.delete(dropped);
    for (const entry of dropped.waiters.values()) this.nested.delete(entry);
  }
}

/** The seats of one joint wait are one call. */
function ownerOf(waiter: Waiter): object {
  return waiter instanceof Seat ? (waiter as Seat).joint : waiter;
}

function keyText(key: unknown): string {
  // An object's own toString may be missing or throw.
  const text = Object(key) === key ? Object.prototype.toString.call(key) : String(key);
  return text.length > LONGEST_KEY ? `${text.slice(0, LONGEST_KEY)}…` : text;
}
