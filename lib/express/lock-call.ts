// One request's call to its route's lock or semaphore: its options, `maxWaiters`, and metrics.
import { now } from '../core/clock.js';
import { KeyMap } from '../core/key-map.js';
import { type RejectReason, type Stopwatch, tracer } from '../core/trace.js';
import { isLocal, type Need } from './need.js';
import { codeOf } from './refusals.js';
import type { Route } from './route.js';
import type { SectionArguments } from './types.js';

type Backlog = KeyMap<string, { waiting: number }>;

/**
 * How many requests wait for each key of a user's lock, over all the routes that share it. That lock may have no
 * `maxWaiters`, and may be on Redis. A route's own lock is given `maxWaiters`, and counts for itself.
 */
const backlogs = new WeakMap<object, Backlog>();

function backlogOf(source: object): Backlog {
  const backlog = backlogs.get(source) ?? new KeyMap();
  backlogs.set(source, backlog);
  return backlog;
}

export class LockCall {
  /** Whether `maxWaiters` forbids waiting. The request may still enter, if the lock is free. */
  isBacklogFull = false;
  /** Set while the request is counted in it. */
  private backlog: Backlog | undefined = undefined;
  private readonly stopwatch: Stopwatch | undefined;
  private readonly startedAt: number;

  constructor(
    private readonly route: Route,
    private readonly need: Need,
  ) {
    this.stopwatch = route.published && tracer?.stopwatch(route.published);
    this.startedAt = this.stopwatch ? now() : 0;
  }

  /** Waits for the lock, and calls `section` under it. */
  run(section: SectionArguments[0], signal: AbortSignal): PromiseLike<unknown> {
    const { route, need } = this;
    // With `maxWaiters: 0` nobody waits, and `timeout: 0` must not turn that refusal into a timeout.
    if (route.hasOwnLock)
      return this.enter(section, signal, route.maxWaiters === 0 ? Infinity : route.timeout);

    const { source, keys } = need;
    const backlog = backlogOf(source);
    this.isBacklogFull = keys.some((key) => (backlog.get(key)?.waiting ?? 0) >= route.maxWaiters);
    if (this.isBacklogFull) return this.enter(section, signal, 0);

    if (!isLocal(source)) {
      // The request counts as waiting until Redis has answered.
      this.joinBacklog(backlog);
      return this.enter(section, signal, route.timeout);
    }
    // A request that is granted at once must not count, though its handler starts only in a microtask.
    const { queueLength } = source;
    const held = this.enter(section, signal, route.timeout);
    if (source.queueLength > queueLength) this.joinBacklog(backlog);
    return held;
  }

  entered(): void {
    this.leaveBacklog();
    this.stopwatch?.entered();
  }

  left(): void {
    this.stopwatch?.left();
  }

  failed(error: unknown, wasAborted: boolean): void {
    this.stopwatch?.rejected(wasAborted ? 'abort' : this.reasonOf(error));
    this.leaveBacklog();
  }

  private enter(section: SectionArguments[0], signal: AbortSignal, timeout: number): PromiseLike<unknown> {
    // Both times are given, so that the lock's `defaults` do not apply.
    // `holdTimeout` is not enumerable, because users' tests compare the options that a mock lock gets.
    const options = Object.defineProperty({ signal, timeout }, 'holdTimeout', { value: Infinity });
    if (!tracer) return this.need.enter(section, options);
    return tracer.onBehalfOf(this.route.origin, () => this.need.enter(section, options));
  }

  /** The error's class is not enough to go by, because `cancelWaiters` can be given any error. */
  private reasonOf(error: unknown): RejectReason {
    const code = codeOf(error);
    if (code === 'UNPARK_TIMEOUT' && this.isBacklogFull) return 'overload';
    if (code === 'UNPARK_TIMEOUT' && now() >= this.startedAt + this.route.timeout) return 'timeout';
    const hasQueued = this.backlog !== undefined && isLocal(this.need.source);
    return code === 'UNPARK_OVERLOAD' && !hasQueued ? 'overload' : 'abort';
  }

  private joinBacklog(backlog: Backlog): void {
    this.backlog = backlog;
    for (const key of this.need.keys) {
      const count = backlog.get(key);
      if (count) count.waiting++;
      else backlog.add(key, { waiting: 1 });
    }
  }

  private leaveBacklog(): void {
    const { backlog } = this;
    if (!backlog) return;
    this.backlog = undefined;
    for (const key of this.need.keys) {
      const count = backlog.get(key)!;
      count.waiting--;
      if (count.waiting === 0) backlog.remove(key);
    }
  }
}
