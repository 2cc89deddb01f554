import { badArgument, checkInteger, checkWait, textKey, weightOf } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { ClosedError } from '../core/errors.js';
import { reportRefusal, waitCancelled } from '../core/failures.js';
import { identifyLock, type Identity } from '../core/identity.js';
import { KeyMap } from '../core/key-map.js';
import { checkSection } from '../core/section.js';
import { sleep } from '../core/sleep.js';
import type { HoldOptions, WaitOptions, WeightOptions } from '../core/types.js';
import { failTogether } from '../core/wait-queue.js';
import { Activity } from './activity.js';
import { type Backend, backendOf, RETRY_AFTER_MS } from './backend.js';
import { Claim, type ClaimHost, type IfBusy } from './claim.js';
import { backendError, noAnswer } from './errors.js';
import { type LeaseGuard, runLeased } from './guard.js';
import { Heartbeat } from './heartbeat.js';
import { KeyQueue } from './key-queue.js';
import type { Terms } from './layout.js';
import { Lease } from './lease.js';
import type { Operation } from './operations.js';
import { Releases } from './releases.js';
import { Renewals } from './renewals.js';
import { Spending } from './spending.js';
import type { AnyRedisClient, RedisGuard, RedisKeyOptions, RedisOptions } from './types.js';

const DEFAULT_LEASE_MS = 10_000;
const SHORTEST_LEASE_MS = 100;
/** Ten years. The scripts count in microseconds, which must stay exact. */
const LONGEST_DURATION_MS = 3650 * 86_400_000;

/** `ms` has passed `checkNumber`. Redis takes whole milliseconds, and rounding up is the safe side. */
export function checkDuration(name: string, ms: number): number {
  if (ms <= LONGEST_DURATION_MS) return Math.ceil(ms);
  throw badArgument(name, `at most ${LONGEST_DURATION_MS}`, ms, RangeError);
}

/** As `identifyLock`, but the `name` option defaults to the name on Redis. */
export function identifyNamed(kind: string, name: string, options: RedisOptions | undefined): Identity {
  const identity = identifyLock(kind, options);
  return identity.name === undefined ? identifyLock(kind, { ...options, name }) : identity;
}

/** The checked `key` option. */
export function keyOf(options: RedisKeyOptions | undefined): string | undefined {
  return options?.key === undefined ? undefined : textKey(options.key);
}

/** What one call asks for. */
export interface Request {
  readonly redisKeys: readonly string[];
  readonly weight: number;
}

/**
 * What the three Redis classes share. It starts their calls, and keeps track of those that wait or hold.
 * A request is passed as a function, so that a bad argument rejects the call like any other failure.
 */
export class Coordinator implements ClaimHost {
  readonly backend: Backend;
  readonly leaseMs: number;
  readonly heartbeat: Heartbeat;
  readonly renewals: Renewals;
  readonly releases: Releases;
  readonly spending: Spending;
  readonly activity: Activity;
  queueLength = 0;
  private readonly queues = new KeyMap<string, KeyQueue>();
  /** The queue that became idle last. It stays in `queues`, because the next call is often for the same key. */
  private lastIdle: KeyQueue | undefined = undefined;
  private isClosed = false;

  constructor(
    client: AnyRedisClient,
    readonly identity: Identity,
    readonly terms: Terms,
    { lease = DEFAULT_LEASE_MS }: RedisOptions = {},
  ) {
    this.backend = backendOf(client);
    this.leaseMs = checkDuration('lease', checkInteger('lease', lease, SHORTEST_LEASE_MS));
    this.heartbeat = new Heartbeat(this.leaseMs);
    this.renewals = new Renewals(this.backend, this.leaseMs, terms.interval);
    this.releases = new Releases(this);
    this.spending = new Spending(this);
    this.activity = new Activity(identity);
  }

  /** What `console.log` and `JSON.stringify` show. It leaves out the client, which holds a password. */
  describe(settings?: object): object {
    return { name: this.identity.name, ...settings, queueLength: this.queueLength, isClosed: this.isClosed };
  }

  /** The request for the `weight` and `key` of `options`. */
  requestFor(
    redisKey: (key?: string) => string,
    options: (WeightOptions & RedisKeyOptions) | undefined,
  ): Request {
    const weight = weightOf(options);
    const { limit } = this.terms;
    // Such a call could never be served, and would hold up every process behind it.
    if (weight > limit) throw badArgument('weight', `at most ${limit}`, weight, RangeError);
    return { redisKeys: [redisKey(keyOf(options))], weight };
  }

  /** @param onQueued Called once, if Redis tells the call to wait. */
  acquire(
    request: () => Request,
    options: WaitOptions | undefined,
    onQueued?: () => void,
  ): Promise<LeaseGuard> {
    const isNowOrNever = typeof options?.timeout === 'number' && options.timeout <= 0;
    return this.claim(request, isNowOrNever ? 'reject' : 'wait', options, onQueued);
  }

  tryAcquire(request: () => Request): Promise<LeaseGuard | undefined> {
    return this.claim(request, 'skip', undefined);
  }

  run<T>(
    request: () => Request,
    fn: (guard: RedisGuard) => T | PromiseLike<T>,
    options: HoldOptions | undefined,
  ): Promise<T> {
    try {
      checkSection(fn, options);
    } catch (error) {
      return Promise.reject(error);
    }
    return runLeased(this.acquire(request, options), fn, this.identity, options?.holdTimeout);
  }

  /** Runs an operation that belongs to no claim. It fails if Redis is silent for one lease. */
  command(operation: Operation, keys: string[], args: string[]): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw this.closedError();
      const stop = new AbortController();
      const deadline = new Alarm(() => giveUp(noAnswer(this.leaseMs))).set(now() + this.leaseMs);
      const giveUp = (cause: unknown): void => {
        deadline.clear();
        stop.abort(cause);
        reject(backendError(this.identity.label, cause));
      };
      const onReply = (): void => {
        deadline.clear();
        resolve();
      };
      const onFailure = (error: unknown): void => {
        if (!this.backend.isSlotMoving(error)) return giveUp(error);
        sleep(RETRY_AFTER_MS, { signal: stop.signal }).then(send, giveUp);
      };
      const send = (): void => this.backend.batcher.submit({ operation, keys, args, onReply, onFailure });
      send();
    });
  }

  cancelWaiters(reason: unknown = waitCancelled(this.identity)): void {
    const waiters = this.claimsNewestFirst().flatMap((claim) => claim.parts[0] ?? []);
    failTogether(waiters, reason);
  }

  async close(): Promise<void> {
    if (!this.isClosed) {
      this.isClosed = true;
      const error = this.closedError();
      for (const claim of this.claimsNewestFirst()) claim.abort(error);
      for (const member of this.heartbeat.members()) {
        if (member instanceof Lease) member.close(error);
      }
      this.backend.subscriber.closeIfIdle();
      // The caller may close the client next, without awaiting this.
      this.backend.batcher.flush();
    }
    await this.spending.sent;
    await this.releases.close();
  }

  stopUsing(queues: readonly KeyQueue[]): void {
    for (const queue of queues) {
      queue.users--;
      if (queue.users > 0 || queue === this.lastIdle) continue;
      if (this.lastIdle?.users === 0) this.queues.remove(this.lastIdle.key);
      this.lastIdle = queue;
    }
  }

  private use(key: string): KeyQueue {
    let queue = this.queues.get(key);
    if (!queue) {
      queue = new KeyQueue(this.identity, key, this.terms.limit);
      this.queues.add(key, queue);
    }
    queue.users++;
    return queue;
  }

  private claim<R>(
    request: () => Request,
    ifBusy: IfBusy,
    options: WaitOptions | undefined,
    onQueued?: () => void,
  ): Promise<R> {
    try {
      const { redisKeys, weight } = request();
      checkWait(options, this.identity);
      if (this.isClosed) {
        const error = this.closedError();
        if (ifBusy !== 'skip') reportRefusal(this.identity, error);
        throw error;
      }
      const queues = redisKeys.map((key) => this.use(key));
      return new Claim(this, queues, weight, ifBusy, onQueued).start(options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Withdraw in this order, so that Redis admits none of them because the one ahead of it left. */
  private claimsNewestFirst(): Claim[] {
    return this.heartbeat
      .members()
      .filter((member) => member instanceof Claim)
      .reverse();
  }

  private closedError(): ClosedError {
    return new ClosedError(`${this.identity.label} is closed`);
  }
}
