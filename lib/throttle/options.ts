import { badArgument } from '../core/check.js';

/** A checked boolean option. `"false"` from an environment variable would otherwise count as true. */
export function checkFlag(name: string, value: unknown = false): boolean {
  if (typeof value === 'boolean') return value;
  throw badArgument(name, 'a boolean', value);
}
