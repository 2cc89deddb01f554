// Argument checks. Each throws an error that names the argument and the value; a waiting method
// catches it and returns it as a rejection.
import { abortReason } from './abort.js';
import type { Identity } from './identity.js';
import { tracer } from './trace.js';
import type { WaitOptions, WeightOptions } from './types.js';

function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value);
  // An object's own toString may be missing, throw, or print a whole function.
  return Object(value) === value ? Object.prototype.toString.call(value) : String(value);
}

export function badArgument(
  name: string,
  expected: string,
  value: unknown,
  Kind: new (message: string) => Error = TypeError,
): Error {
  return new Kind(`${name} must be ${expected}, got ${show(value)}`);
}

/** Any number from `min` up, infinities included. */
export function checkNumber(name: string, value: unknown, min: number = -Infinity): number {
  if (typeof value !== 'number') throw badArgument(name, 'a number', value);
  if (value >= min) return value;
  throw badArgument(name, min > -Infinity ? `at least ${min}` : 'a number', value, RangeError);
}

/** A whole number from `min` up. Fractions are refused because their sums drift. */
export function checkInteger(name: string, value: unknown, min?: number): number {
  if (Number.isSafeInteger(checkNumber(name, value, min))) return value as number;
  throw badArgument(name, 'an integer', value, RangeError);
}

/** A whole number from `min` up, or `Infinity` for no limit. */
export function checkLimit(name: string, value: unknown, min: number): number {
  return value === Infinity ? value : checkInteger(name, value, min);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw badArgument(name, 'a function', value);
}

/** A checked boolean option. `"false"` from an environment variable would otherwise count as true. */
export function checkFlag(name: string, value: unknown = false): boolean {
  if (typeof value === 'boolean') return value;
  throw badArgument(name, 'a boolean', value);
}

/** Goes by shape, so that signals from another realm or a polyfill pass. */
function isSignal(value: unknown): boolean {
  return (
    typeof (value as Partial<AbortSignal>).aborted === 'boolean' && 'addEventListener' in (value as object)
  );
}

/** False for a bare signal and an array too: each would pass for options, and then be ignored. */
export function isOptions(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !isSignal(value) && !Array.isArray(value);
}

export function checkOptions(options: unknown): void {
  if (options !== undefined && !isOptions(options))
    throw badArgument('options', 'an options object', options);
}

/**
 * Checks the options of a wait, and throws the signal's reason if it has aborted already.
 * @param waitsFor The primitive in whose metrics that abort counts.
 */
export function checkWait(options: WaitOptions | undefined, waitsFor?: Identity): void {
  if (options === undefined) return;
  checkOptions(options);
  const { signal, timeout } = options;
  if (timeout !== undefined) checkNumber('timeout', timeout);
  // `null` means no signal, as it does to fetch.
  if (signal == null) return;
  if (!isSignal(signal)) throw badArgument('signal', 'an AbortSignal', signal);
  if (!signal.aborted) return;
  if (waitsFor) tracer?.stopwatch(waitsFor)?.rejected('abort');
  throw abortReason(signal);
}

/** The checked `weight` option, or its default. */
export function weightOf(options: WeightOptions | undefined): number {
  if (options === undefined) return 1;
  checkOptions(options);
  return options.weight === undefined ? 1 : checkInteger('weight', options.weight, 0);
}

/**
 * A key that came from a request or goes to Redis, as text: there `1` and `"1"` name one thing.
 * Other values are refused, since `String` would put every object, or every missing id, on one lock.
 */
export function textKey(key: unknown): string {
  if (typeof key === 'string') return key;
  if (Number.isFinite(key)) return String(key);
  throw badArgument('key', 'a string or a finite number', key);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === 'function';
}
