import { badArgument, checkNumber } from '../core/check.js';

/** A checked boolean option. `"false"` from an environment variable would otherwise count as true. */
export function checkFlag(name: string, value: unknown = false): boolean {
  if (typeof value === 'boolean') return value;
  throw badArgument(name, 'a boolean', value);
}

/** Milliseconds that come to an end, from `min` up. */
export function checkDuration(name: string, value: unknown, min: number): number {
  if (checkNumber(name, value, min) < Infinity) return value as number;
  throw badArgument(name, 'finite', value, RangeError);
}
