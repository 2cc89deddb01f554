// Checks the options `concurrency`, `rate` and `perKey`, and turns them into a policy, which never changes.
import { badArgument, checkFlag, checkFunction, checkLimit, checkNumber } from '../core/check.js';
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
  readonly perKey: Limits;
}

/** The options as the user gave them. */
export interface LimitOptions {
  concurrency?: unknown;
  rate?: unknown;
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

const KEY_OPTIONS = ['concurrency', 'rate'];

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

function checkRateSource(name: string, source: RateSource, isPerKey: boolean): void {
  checkFunction(`${name}.acquire`, (source as { acquire: unknown }).acquire);
  const port = portOf(source);
  if (isPerKey && port?.kind === 'rate' && port.isLocal) {
    throw new TypeError(`${name} cannot be a RateLimiter: it has no keys`);
  }
}

/** @param shared The shared limits, when these options are a key's. */
function limitsOf(maker: Maker, options: LimitOptions, shared?: Limits): Limits {
  const { concurrency = Infinity, rate = [] } = options;
  const isPerKey = shared !== undefined;
  const prefix = isPerKey ? 'perKey.' : '';
  const rates: LocalRate[] = [];
  const sources: Source[] = [];
  let { rateCount, autoPosition } = shared ?? NO_LIMITS;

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
      checkRateSource(name, given as RateSource, isPerKey);
      sources.push(new Source(given as RateSource, position, isPerKey));
    } else {
      const { limit, interval, spread } = checkRate(given, name === 'rate' ? '' : `${name}.`);
      rates.push({ limit, interval, spread, position });
    }
  }
  if (shared) sources.push(...shared.sources);
  return {
    concurrency: checkLimit(`${prefix}concurrency`, concurrency, 1),
    rates,
    sources,
    rateCount,
    autoPosition,
  };
}

export function policyOf(maker: Maker, options: LimitOptions): Policy {
  const shared = limitsOf(maker, options);
  if (maker.appliesToEachKey)
    return { shared: { ...shared, concurrency: Infinity, rates: [] }, perKey: shared };
  const { perKey = {} } = options;
  const keyOptions = checkObject('perKey', perKey);
  const keyLimits = limitsOf(maker, keyOptions, shared);
  warnOfUnknownOptions(`${maker.name}'s perKey`, keyOptions, KEY_OPTIONS);
  return { shared, perKey: keyLimits };
}
