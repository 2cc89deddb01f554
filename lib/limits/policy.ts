// Turns the options `concurrency`, `rate` and `perKey` into the limits that a gate keeps.
import { badArgument, checkFlag, checkFunction, checkLimit, checkNumber } from '../core/check.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import type { Meter } from './budget.js';
import type { Rate, RateSource } from './types.js';

/** A rate that is kept here. `position` is its place in a list of costs. */
export interface LocalRate extends Rate {
  readonly position: number;
}

/** A rate that is kept elsewhere. The library's own have a `queueLength`, and take `timeout` and `priority`. */
export interface SourcedRate {
  readonly source: RateSource & { readonly queueLength?: number; readonly [LOCAL_ACQUIRE]?: unknown };
  readonly position: number;
  readonly isPerKey: boolean;
}

/** The limits of all tasks together, or of one key's. */
export interface ScopeLimits {
  concurrency: number;
  rates: LocalRate[];
}

export interface AdmissionPolicy {
  shared: ScopeLimits;
  perKey: ScopeLimits;
  /** In the order in which they are asked: those of a key first. */
  sources: SourcedRate[];
  /** How long a list of costs must be. */
  rateCount: number;
  /** Makes one more limit for each key. */
  newPacer?: () => Meter;
  /**
   * For tickets whose `priority` is only a place in line. With `'rank'` it orders all tickets, and keys take
   * no turns. With `'rotation'` it orders those of a key, and never lets one key pass another.
   */
  order?: 'rank' | 'rotation';
  /** True where `maxWaiters` counts the tickets of all keys. */
  sharesMaxWaiters?: boolean;
}

/** Marks a `RateLimiter`, also of another copy of the package. Its value shows whether `acquire` is overridden. */
export const LOCAL_ACQUIRE = '__unparkAcquire';

/** @param prefix Says in an error which of several rates is meant. */
export function checkRate({ limit, interval, spread }: Partial<Rate>, prefix: string = ''): Rate {
  checkLimit(`${prefix}limit`, limit, 1);
  if (checkNumber(`${prefix}interval`, interval) <= 0 || interval === Infinity) {
    throw badArgument(`${prefix}interval`, 'above 0 and finite', interval, RangeError);
  }
  return { limit, interval, spread: checkFlag(`${prefix}spread`, spread) } as Rate;
}

function checkObject(name: string, value: unknown): object {
  if (typeof value === 'object' && value && !Array.isArray(value)) return value;
  throw badArgument(name, 'an object', value);
}

/** @param ownRate An entry of a rate list that the caller deals with. It keeps its place among the costs. */
export function policyOf(
  maker: string,
  options: { concurrency?: unknown; rate?: unknown; perKey?: unknown },
  ownRate?: string,
): AdmissionPolicy {
  let rateCount = 0;

  function scopeOf(
    { concurrency = Infinity, rate = [] }: typeof options,
    prefix: string,
    sources: SourcedRate[],
  ): ScopeLimits {
    const rates: LocalRate[] = [];
    const isList = Array.isArray(rate);
    for (const [index, entry] of (isList ? (rate as unknown[]) : [rate]).entries()) {
      const name = `${prefix}rate${isList ? `[${index}]` : ''}`;
      const position = rateCount++;
      if (ownRate && entry === ownRate) continue;
      // A function with an `acquire` is a source too.
      const source = (typeof entry === 'function' ? entry : checkObject(name, entry)) as RateSource;
      if ('acquire' in source) {
        checkFunction(`${name}.acquire`, (source as { acquire: unknown }).acquire);
        if (prefix && LOCAL_ACQUIRE in source)
          throw new TypeError(`${name} cannot be a RateLimiter: it has no keys`);
        sources.push({ source, position, isPerKey: !!prefix });
      } else {
        rates.push({ ...checkRate(source, name === 'rate' ? '' : `${name}.`), position });
      }
    }
    return { concurrency: checkLimit(`${prefix}concurrency`, concurrency, 1), rates };
  }

  const { perKey: keyOptions = {} } = options;
  const sharedSources: SourcedRate[] = [];
  const keySources: SourcedRate[] = [];
  const shared = scopeOf(options, '', sharedSources);
  const perKey = scopeOf(checkObject('perKey', keyOptions), 'perKey.', keySources);
  warnOfUnknownOptions(`${maker}'s perKey`, keyOptions as object, ['concurrency', 'rate']);
  return { shared, perKey, sources: [...keySources, ...sharedSources], rateCount };
}
