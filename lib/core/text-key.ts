import { badArgument } from './check.js';

/**
 * A key that came from a request or goes to Redis, as text: there `1` and `"1"` name one thing.
 * Other values are refused, since `String` would put every object, or every missing id, on one lock.
 */
export function textKey(key: unknown): string {
  if (typeof key === 'string') return key;
  if (Number.isFinite(key)) return String(key);
  throw badArgument('key', 'a string or a finite number', key);
}
