import { badArgument, checkInteger, checkWait, textKey, weightOf } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { ClosedError } from '../core/errors.js';
import { identifyLock, type Identity } from '../core/identity.js';
import { checkSection } from '../core/section.js';
import { sleep } from '../core/sleep.js';
import type { HoldOptions, WaitOptions, WeightOptions } from '../core/types.js';
import { failTogether, waitCancelled } from '../core/wait-queue.js';
import { type Backend, backendOf, RETRY_AFTER_MS } from './backend.js';
import { RedisClaim, type ClaimHost, type Patience } from './claim.js';
import { Departures } from './departures.js';
import { backendError, noAnswer } from './errors.js';
import { Heartbeat } from './heartbeat.js';
import type { Terms } from './layout.js';
import { type Lease, runLeased } from './lease.js';
import { RedisLine } from './line.js';
import { Renewals } from './renewals.js';
import type { AnyRedisClient, RedisGuard, RedisKeyOptions, RedisOptions } from './types.js';

const DEFAULT_LEASE_MS = 10_000;
const SHORTEST_LEASE_MS = 100;
/** Ten years. The scripts count in microseconds, which must stay exact. */
const LONGEST_DURATION_MS = 3650 * 86_400_000;

/** `ms` has passed `checkNumber`. Redis takes whole milliseconds, and longer is the safe side. */
export function checkDuration(name: string, ms: number): number {
  if (ms <= LONGEST_DURATION_MS) return Math.ceil(ms);
  throw badArgument(name, `at most ${LONGEST_DURATION_MS}`, ms, RangeError);
}

/** As `identifyLock`, where the `name` option defaults to the name on Redis. */
export function identifyNamed(kind: string, name: string, options: RedisOptions | undefined): Identity {
  const identity = identifyLock(kind, options);
  return identity.name === undefined ? identifyLock(kind, { ...options, name }) : identity;
}

/** The checked `key` option. */
export function keyOf(options: RedisKeyOptions | undefined): string | undefined {
  return options?.key === undefined ? undefined : textKey(options.key);
}

/** The Redis keys and the weight of one call. */
export type LineRequest = readonly [keys: readonly string[], weight: number];

/**
 * What the three Redis classes are made of: it takes their calls, and keeps those that wait or hold.
 * A request comes as a function, so that a bad argument rejects like any other failure.
 */
export class Desk implements ClaimHost {
  readonly backend: Backend;
  readonly lease: number;
  readonly heartbeat: Heartbeat<RedisClaim>;
  readonly renewals: Renewals;
  readonly departures: Departures;
  queueLength = 0;
  private readonly lines = new Map<string, RedisLine>();
  /** Stays in `lines`, since the next call is often for the same key, and a Map that empties reallocates. */
  private lastIdle: RedisLine | undefined = undefined;
  private isClosed = false;

  constructor(
    client: AnyRedisClient,
    readonly identity: Identity,
    readonly terms: Terms,
    { lease = DEFAULT_LEASE_MS }: RedisOptions = {},
  ) {
    this.backend = backendOf(client);
    this.lease = checkDuration('lease', checkInteger('lease', lease, SHORTEST_LEASE_MS));
    this.heartbeat = new Heartbeat(this.lease);
    this.renewals = new Renewals(this.backend, this.lease, terms.linger);
    this.departures = new Departures(this.backend, this.lease);
  }

  /** What `console.log` and `JSON.stringify` show. It leaves out the client, which holds a password. */
  describe(settings?: object): object {
    return { name: this.identity.name, ...settings, queueLength: this.queueLength, isClosed: this.isClosed };
  }

  /** The request for the `weight` and `key` of `options`. */
  weighed(
    redisKey: (key?: string) => string,
    options: (WeightOptions & RedisKeyOptions) | undefined,
  ): LineRequest {
    const weight = weightOf(options);
    const { limit } = this.terms;
    // It could never be served, and would hold up every process behind it.
    if (weight > limit) throw badArgument('weight', `at most ${limit}`, weight, RangeError);
    return [[redisKey(keyOf(options))], weight];
  }

  acquire(request: () => LineRequest, options: WaitOptions | undefined): Promise<Lease> {
    const isNowOrNever = typeof options?.timeout === 'number' && options.timeout <= 0;
    return this.claim(request, isNowOrNever ? 'now' : 'wait', options);
  }

  tryAcquire(request: () => LineRequest): Promise<Lease | undefined> {
    return this.claim(request, 'try', undefined);
  }

  run<T>(
    request: () => LineRequest,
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

  /** Runs a script that belongs to no claim. */
  command(script: string, keys: string[], args: string[]): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw this.closedError();
      const stop = new AbortController();
      const fail = (cause: unknown): void => {
        alarm.clear();
        stop.abort(cause);
        reject(backendError(this.identity.label, cause));
      };
      const alarm = new Alarm(() => fail(noAnswer(this.lease))).set(now() + this.lease);
      const send = (): void => this.backend.run(script, keys, args, () => resolve(alarm.clear()), failed);
      const failed = (error: unknown): void => {
        if (this.backend.isSlotMoving(error)) sleep(RETRY_AFTER_MS, { signal: stop.signal }).then(send, fail);
        else fail(error);
      };
      send();
    });
  }

  cancelWaiters(reason: unknown = waitCancelled(this.identity)): void {
    // From the back, so that Redis admits none of them because the one ahead went.
    const claims = this.heartbeat.members().reverse();
    failTogether(
      claims.flatMap((claim) => claim.parts[0] ?? []),
      reason,
    );
  }

  async close(): Promise<void> {
    if (!this.isClosed) {
      this.isClosed = true;
      const error = this.closedError();
      for (const claim of this.heartbeat.members().reverse()) claim.close(error);
      this.backend.inbox.closeIfIdle();
    }
    await Promise.all(this.heartbeat.members().flatMap((claim) => claim.departure ?? []));
    this.departures.stopRetrying();
  }

  forget(claim: RedisClaim): void {
    for (const line of claim.lines) {
      if (--line.users > 0 || line === this.lastIdle) continue;
      if (this.lastIdle?.users === 0) this.lines.delete(this.lastIdle.key);
      this.lastIdle = line;
    }
  }

  private claim<R>(
    request: () => LineRequest,
    patience: Patience,
    options: WaitOptions | undefined,
  ): Promise<R> {
    try {
      const [keys, weight] = request();
      checkWait(options);
      if (this.isClosed) throw this.closedError();
      const lines = keys.map((key) => this.use(key));
      return new RedisClaim(this, lines, weight, patience).start(options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private use(key: string): RedisLine {
    let line = this.lines.get(key);
    if (!line) this.lines.set(key, (line = new RedisLine(this.identity, key, this.terms.limit)));
    line.users++;
    return line;
  }

  private closedError(): ClosedError {
    return new ClosedError(`${this.identity.label} is closed`);
  }
}
