import { createAsyncStorage } from '../core/async-context.js';
import { now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import { isThenable } from '../core/check.js';
import type { RejectReason, Stopwatch, TracedQueue, Tracer } from '../core/trace.js';
import type { Waiter } from '../core/waiter.js';
import { callSite } from './call-site.js';
import type { Timekeeper } from './timekeeper.js';
import { type Awaitable, callerOf, type CallRecord, type PlaceRecord, type QueueRecord } from './records.js';

/** How many collected primitives, and collected guards of one primitive, are remembered. */
const MOST_LOST = 100;
const LONGEST_KEY = 200;

/** Hears of each change, with the wait that began inside a task if that was the change. */
export type ChangeListener = (nested?: PlaceRecord, waiter?: Waiter) => void;

/** Turns the core's trace into records of who holds what, and who waits. It passes the trace on to the timekeeper. */
export class Ledger implements Tracer {
  /** The lines with a holder or a waiter. */
  readonly busy = new Set<QueueRecord>();
  /** The waits that began inside a task, oldest first. Every deadlock has one. */
  readonly nested = new Set<PlaceRecord>();
  readonly listeners = new Set<ChangeListener>();

  private readonly tasks = createAsyncStorage<CallRecord>();
  private readonly calls = new WeakMap<object, CallRecord>();
  private readonly lines = new WeakMap<TracedQueue, QueueRecord>();
  private readonly stranded: QueueRecord[] = [];
  private readonly collected = new FinalizationRegistry<() => void>((forget) => forget());
  private lentOrigin: Error | undefined = undefined;
  private lastId = 0;

  constructor(private readonly timekeeper: Timekeeper) {}

  parked(waiter: Waiter, queue: TracedQueue): void {
    this.timekeeper.parked(waiter, queue);
    const entry = this.enter(this.callOf(waiter, queue), waiter, queue);
    entry.line.waiters.set(entry.call, entry);
    entry.line.queue ??= new WeakRef(queue);
    if (!entry.call.parent?.running) return this.changed();
    if ('unawaited' in waiter) entry.awaitable = new WeakRef(waiter as Awaitable);
    this.nested.add(entry);
    this.changed(entry, waiter);
  }

  failing(waiter: Waiter, reason: RejectReason | undefined): void {
    this.timekeeper.failing(waiter, reason);
  }

  left(waiter: Waiter, queue: TracedQueue): void {
    this.timekeeper.left(waiter, queue);
    const entry = this.remove('waiters', waiter, queue);
    if (!entry) return;
    this.nested.delete(entry);
    entry.waiter = undefined;
  }

  held(hold: Waiter, gate: TracedQueue, waiter: Waiter): void {
    const request = this.callOf(waiter, gate);
    // A guard that takes its lock back after `Condition.wait` is still the same task.
    const call = this.calls.get(hold) ?? request;
    this.calls.set(hold, call);
    const entry = this.enter(call, hold, gate);
    entry.line.holders.set(call, entry);
    this.collected.register(hold, this.loseGuard.bind(this, entry), entry);
    this.timekeeper.held(hold, gate, waiter);
    this.changed();
  }

  released(hold: Waiter, gate: TracedQueue): void {
    const entry = this.remove('holders', hold, gate);
    if (entry) this.collected.unregister(entry);
    this.timekeeper.released(hold, gate);
  }

  passed(identity: Identity, waiter?: object): void {
    this.timekeeper.passed(identity, waiter);
  }

  stopwatch(identity: Identity): Stopwatch | undefined {
    return this.timekeeper.stopwatch(identity);
  }

  origin(): Error {
    return new Error();
  }

  onBehalfOf<T>(origin: Error, fn: () => T): T {
    this.lentOrigin = origin;
    try {
      return fn();
    } finally {
      this.lentOrigin = undefined;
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
      if (!isThenable(result)) return result;
      promise = Promise.resolve(result);
      return promise as T;
    } finally {
      if (promise) promise.then(end, end);
      else end();
    }
  }

  /** Stops following async context, which on Node 20 slows every promise. */
  close(): void {
    try {
      this.tasks?.disable();
    } catch {
      // On workerd it throws, and there is nothing to stop.
    }
  }

  private callOf(waiter: Waiter, queue: TracedQueue): CallRecord {
    const owner = callerOf(waiter);
    let call = this.calls.get(owner);
    if (!call) {
      const parent = this.tasks?.getStore();
      call = {
        id: ++this.lastId,
        site: callSite(queue.identity.kind, this.lentOrigin),
        joint: owner !== waiter,
        parent: parent?.running ? parent : undefined,
        running: false,
      };
      this.calls.set(owner, call);
    }
    return call;
  }

  private enter(call: CallRecord, { payload, watch }: Waiter, queue: TracedQueue): PlaceRecord {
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
  private remove(role: 'holders' | 'waiters', waiter: Waiter, queue: TracedQueue): PlaceRecord | undefined {
    const entry = this.lines.get(queue)?.[role].get(this.calls.get(callerOf(waiter))!);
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

  private changed(nested?: PlaceRecord, waiter?: Waiter): void {
    for (const listener of this.listeners) listener(nested, waiter);
  }

  /** A program may drop guards for ever, by pairing `acquire` with `addPermits`. */
  private loseGuard(entry: PlaceRecord): void {
    const { holders } = entry.line;
    if (holders.size > MOST_LOST) holders.delete(entry.call);
  }

  private loseLine(line: QueueRecord): void {
    if (line.waiters.size && this.stranded.push(line) <= MOST_LOST) return;
    const dropped = line.waiters.size ? this.stranded.shift()! : line;
    this.busy.delete(dropped);
    for (const entry of dropped.waiters.values()) this.nested.delete(entry);
  }
}

function keyText(key: unknown): string {
  // An object's own toString may be missing or throw.
  const text = Object(key) === key ? Object.prototype.toString.call(key) : String(key);
  return text.length > LONGEST_KEY ? `${text.slice(0, LONGEST_KEY)}…` : text;
}
