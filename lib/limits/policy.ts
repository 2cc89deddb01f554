// Checks the options `concurrency`, `rate`, `semaphore` and `perKey`, and turns them into a policy, which never changes.
import { badArgument, checkFlag, checkFunction, checkLimit, checkNumber, isThenable } from '../core/check.js';
import { portOf } from '../core/source.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import { Source } from './source.js';
import type { Rate, RateSource } from './types.js';

/** A rate that is kept in the limiter. `position` is its place in a list of costs. */
export interface LocalRate extends Rate {
  readonly position: number;
}

/** The limits of all tasks together, or those of one key. */
export interface Limits {
  readonly concurrency: number;
  readonly rates: readonly LocalRate[];
  /** In the order in which they are asked. A key's list goes on with the shared ones. */
  readonly sources: readonly Source[];
  /** How many rates there are, of any kind. A key's count includes the shared ones. */
  readonly rateCount: number;
  /** The position of `'auto'`, if it is among those rates. */
  readonly autoPosition: number | undefined;
}

export interface Policy {
  readonly shared: Limits;
  /** The limits that every key has. Undefined if a function gives them. */
  readonly perKey: Limits | undefined;
  /** The limits of one key. It throws if the user's function does, or returns something bad. */
  limitsFor(key: unknown): Limits;
  /** False if no key can have a rate, so that `cost` means nothing. */
  readonly mayHaveRates: boolean;
  /** False if nothing can limit how many tasks run at once. */
  readonly mayHaveCaps: boolean;
  /** False if no task can have a source to ask, shared or of its key. */
  readonly mayHaveSources: boolean;
}

/** The options as the user gave them. */
export interface LimitOptions {
  concurrency?: unknown;
  rate?: unknown;
  semaphore?: unknown;
  perKey?: unknown;
}

/** Who reads the options. */
export interface Maker {
  /** For warnings. */
  readonly name: string;
  /** Whether `'auto'` may stand among the rates. The maker's pacer enforces it. */
  readonly allowsAuto?: boolean;
  /** Whether `concurrency` and the local rates are meant for each key. Sources stay shared. */
  readonly appliesToEachKey?: boolean;
}

const NO_LIMITS: Limits = {
  concurrency: Infinity,
  rates: [],
  sources: [],
  rateCount: 0,
  autoPosition: undefined,
};

const KEY_OPTIONS = ['concurrency', 'rate', 'semaphore'];

/** @param prefix Says in an error which of several rates is meant. */
export function checkRate({ limit, interval, spread }: Partial<Rate>, prefix: string = ''): Rate {
  checkLimit(`${prefix}limit`, limit, 1);
  if (checkNumber(`${prefix}interval`, interval) <= 0 || interval === Infinity) {
    throw badArgument(`${prefix}interval`, 'above 0 and finite', interval, RangeError);
  }
  return { limit, interval, spread: checkFlag(`${prefix}spread`, spread) } as Rate;
}

function checkObject(name: string, value: unknown): object {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return value;
  throw badArgument(name, 'an object', value);
}

/** Whose options are being read: those of all tasks, of every key alike, or of one key, as a function gave them. */
type Scope = 'shared' | 'everyKey' | 'oneKey';

function rateSourceOf(name: string, target: RateSource, position: number, scope: Scope): Source {
  checkFunction(`${name}.acquire`, (target as { acquire: unknown }).acquire);
  const port = portOf(target);
  // A rate's grant is never released, and only a local semaphore can be refilled, by `addPermits`.
  if (port?.kind === 'permits' && !port.isLocal) {
    throw new TypeError(`${name} cannot be a RedisSemaphore: give that as the option semaphore`);
  }
  if (scope === 'everyKey' && port?.kind === 'rate' && port.isLocal) {
    throw new TypeError(`${name} cannot be a RateLimiter: it has no keys`);
  }
  return new Source(target, position, scope !== 'shared');
}

function semaphoreOf(name: string, target: unknown, scope: Scope): Source {
  const port = typeof target === 'object' && target !== null ? portOf(target) : undefined;
  if (port?.kind !== 'permits') throw badArgument(name, 'a Semaphore or a RedisSemaphore', target);
  if (scope === 'everyKey' && port.isLocal) {
    throw new TypeError(`${name} cannot be a local Semaphore: it has no keys. Use perKey.concurrency`);
  }
  return new Source(target as RateSource, undefined, scope !== 'shared');
}

/** @param shared What a key's limits are added to. */
function limitsOf(maker: Maker, options: LimitOptions, scope: Scope, shared: Limits = NO_LIMITS): Limits {
  const { concurrency = Infinity, rate = [], semaphore } = options;
  const prefix = scope === 'shared' ? '' : 'perKey.';
  const rates: LocalRate[] = [];
  // Permits come first, because they can be given back and a rate's grant cannot.
  const sources = semaphore === undefined ? [] : [semaphoreOf(`${prefix}semaphore`, semaphore, scope)];
  let { rateCount, autoPosition } = shared;

  const entries: unknown[] = Array.isArray(rate) ? rate : [rate];
  for (const [index, entry] of entries.entries()) {
    const name = Array.isArray(rate) ? `${prefix}rate[${index}]` : `${prefix}rate`;
    const position = rateCount++;
    if (entry === 'auto' && maker.allowsAuto) {
      autoPosition ??= position;
      continue;
    }
    // A function with an `acquire` is a source too.
    const given = typeof entry === 'function' ? entry : checkObject(name, entry);
    if ('acquire' in given) {
      sources.push(rateSourceOf(name, given as RateSource, position, scope));
    } else {
      const { limit, interval, spread } = checkRate(given, name === 'rate' ? '' : `${name}.`);
      rates.push({ limit, interval, spread, position });
    }
  }
  return {
    concurrency: checkLimit(`${prefix}concurrency`, concurrency, 1),
    rates,
    sources: sources.length > 0 ? [...sources, ...shared.sources] : shared.sources,
    rateCount,
    autoPosition,
  };
}

function keyLimitsOf(maker: Maker, options: object, scope: Scope, shared: Limits): Limits {
  const limits = limitsOf(maker, options, scope, shared);
  warnOfUnknownOptions(`${maker.name}'s perKey`, options, KEY_OPTIONS);
  return limits;
}

/** Checks what a `perKey` function returned. */
function checkPlan(plan: unknown = {}): object {
  if (isThenable(plan)) {
    // The call fails with the error below, so a failure of the promise needs no report of its own.
    Promise.resolve(plan).catch(() => {});
    throw new TypeError('perKey must return the limits themselves, not a promise');
  }
  const limits = checkObject('the result of perKey', plan);
  // A rate or a semaphore by itself has no known option, and would limit nothing.
  if ('acquire' in limits)
    throw new TypeError('perKey must return { rate } or { semaphore }, not the limit itself');
  return limits;
}

function fixedPolicy(shared: Limits, perKey: Limits): Policy {
  const hasCap = Math.min(shared.concurrency, perKey.concurrency) < Infinity;
  return {
    shared,
    perKey,
    limitsFor: () => perKey,
    mayHaveRates: perKey.rateCount > 0,
    mayHaveCaps: hasCap || perKey.sources.some((source) => source.isSemaphore),
    mayHaveSources: perKey.sources.length > 0,
  };
}

export function policyOf(maker: Maker, options: LimitOptions): Policy {
  const shared = limitsOf(maker, options, 'shared');
  if (maker.appliesToEachKey) return fixedPolicy({ ...shared, concurrency: Infinity, rates: [] }, shared);
  const { perKey = {} } = options;
  if (typeof perKey !== 'function') {
    return fixedPolicy(shared, keyLimitsOf(maker, checkObject('perKey', perKey), 'everyKey', shared));
  }
  const planOf = perKey as (key: unknown) => unknown;
  return {
    shared,
    perKey: undefined,
    limitsFor: (key) => keyLimitsOf(maker, checkPlan(planOf(key)), 'oneKey', shared),
    mayHaveRates: true,
    mayHaveCaps: true,
    mayHaveSources: true,
  };
}
