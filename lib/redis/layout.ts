// The names of what is stored on Redis. Processes on different releases share them, so exclusion breaks if an
// older release can misread a change here or in the scripts. docs/redis.md has the whole format.
import { badArgument } from '../core/check.js';

const VERSION = 'v1';
const LONGEST_TEXT = 1024;

export const CHANNEL_PREFIX = `unpark:${VERSION}:wake:`;

/** Braces would move the hash tag, and every lone surrogate would be sent as the same U+FFFD. */
const RESERVED = /[%{}\p{Surrogate}]/gu;
/** A quicker test, which rules out most keys. */
const MAYBE_RESERVED = /[%{}\ud800-\udfff]/;

function encode(what: string, text: unknown): string {
  if (typeof text !== 'string') throw badArgument(what, 'a string', text);
  if (text.length > LONGEST_TEXT) {
    throw badArgument(`the length of ${what}`, `at most ${LONGEST_TEXT}`, text.length, RangeError);
  }
  if (!MAYBE_RESERVED.test(text)) return text;
  return text.replace(RESERVED, (char) => `%${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function encodePrefix(prefix: unknown = 'unpark'): string {
  // Redis Cluster ignores an empty hash tag.
  if (prefix === '') throw badArgument('prefix', 'a string that is not empty', prefix, RangeError);
  return encode('prefix', prefix);
}

// Encoded text has "%" only before a hex digit, so no user's text can contain "%shard:" or "%key:".

/** Maps a lock's key to its Redis key. Those of one prefix and shard share a hash slot, so one script can take several. */
export function lockKeys(prefix: string | undefined): (key: string, shard?: string) => string {
  const encoded = encodePrefix(prefix);
  const start = `${encoded}:${VERSION}:lock:{${encoded}`;
  return (key, shard) =>
    `${start}${shard === undefined ? '' : `%shard:${encode('shard', shard)}`}}:${encode('key', key)}`;
}

/** Maps the `key` of a call on a semaphore or rate, or its absence, to a Redis key. */
export function namedKeys(
  prefix: string | undefined,
  kind: 'semaphore' | 'rate',
  name: string,
): (key?: string) => string {
  const start = `${encodePrefix(prefix)}:${VERSION}:${kind}:{${encode('name', name)}`;
  const unkeyed = `${start}}`;
  return (key) => (key === undefined ? unkeyed : `${start}%key:${encode('key', key)}}`);
}

/** The part of a Redis key that decides its hash slot. */
export function hashTagOf(redisKey: string): string {
  return redisKey.slice(redisKey.indexOf('{') + 1, redisKey.indexOf('}'));
}

/** The rule by which a queue admits a request. */
export interface Terms {
  /** The request goes when the weight in use, with its own, is at most this. */
  readonly limit: number;
  /** Milliseconds for which a spent grant goes on counting in a rate. It is 0 for a lock or a semaphore. */
  readonly interval: number;
}

/** A request's name on Redis. It includes the terms, so a script decides alike whichever process runs it. */
export function ticketName(
  client: string,
  serial: number,
  weight: number,
  { limit, interval }: Terms,
): string {
  return `${client}:${serial}:${weight}:${limit}:${interval}`;
}
