// What a response's headers say about waiting and quotas, in each service's format. A malformed value reads as
// NaN, which fails every comparison. Every pattern here runs in time linear in its text.

/** A mock's response may have no headers, a plain object, or a `Map` with values that are not strings. */
type HeaderSource = { get?(name: string): unknown } | undefined;

/** What a quota counts. `tokens` is input and output together. */
export type Unit = 'requests' | 'tokens' | 'input' | 'output';

/** One quota, as one response states it. */
export interface Announcement {
  /** The headers that state it, or its name in the standard header. */
  name: string;
  /** Tells apart the quotas that share a name, such as GitHub's `core` and `search`. It may be empty. */
  resource: string;
  unit: Unit;
  left: number;
  /** How far `left` may be from the truth, because the server rounds it. */
  rounding: number;
  /** The size of the quota, or NaN if the response does not say. */
  limit: number;
  /** Milliseconds until the reset, or NaN if the response does not say. */
  resetIn: number;
  /** Whether it is a token bucket, whose reset is the time at which it is full again. */
  isBucket: boolean;
}

/** A format with one header for each figure. */
interface Dialect {
  /** The headers' names, with `*` in place of `remaining`, `reset` or `limit`. */
  name: string;
  unit: Unit;
  isBucket?: boolean;
  /** The server rounds what is left to the nearest multiple of this. */
  roundsTo?: number;
}

/** GitHub, Reddit, Discord and express-rate-limit. */
const COMMON_DIALECT = 'x-ratelimit-*';

const DIALECTS: readonly Dialect[] = [
  { name: COMMON_DIALECT, unit: 'requests' },
  // X
  { name: 'x-rate-limit-*', unit: 'requests' },
  // IETF draft 6 and GitLab
  { name: 'ratelimit-*', unit: 'requests' },
  // OpenAI, Azure and Groq
  { name: 'x-ratelimit-*-requests', unit: 'requests', isBucket: true },
  { name: 'x-ratelimit-*-tokens', unit: 'tokens', isBucket: true },
  { name: 'anthropic-ratelimit-requests-*', unit: 'requests', isBucket: true },
  { name: 'anthropic-ratelimit-tokens-*', unit: 'tokens', isBucket: true, roundsTo: 1000 },
  { name: 'anthropic-ratelimit-input-tokens-*', unit: 'input', isBucket: true, roundsTo: 1000 },
  { name: 'anthropic-ratelimit-output-tokens-*', unit: 'output', isBucket: true, roundsTo: 1000 },
];

const MS_PER_UNIT = { h: 3_600_000, m: 60_000, s: 1000, ms: 1 };

/** The three forms of an HTTP date, and RFC 3339. `Date.parse` alone would also take "1.5" or "soon 7". */
const DATE =
  /^([a-z]{3,9},? [\w -]{6,11} \d\d:\d\d:\d\d (GMT|\d{4})|[\d-]{10}T[\d:.]{8,18}(Z|[+-]\d\d:\d\d))$/i;

/** An item's name, or a parameter with its value, in a structured header. */
const FIELD = /("[^"]*"|[\w.-]+)(?:=("[^"]*"|[^\s,;]*))?/g;

/** The header's value, or an empty string. */
function textOf(headers: HeaderSource, name: string): string {
  const value = headers?.get?.(name);
  return typeof value === 'string' || typeof value === 'number' ? String(value).trim() : '';
}

function parseDecimal(text: string = ''): number {
  return /^\d+(\.\d+)?$/.test(text) ? Number(text) : NaN;
}

function parseDate(text: string): number {
  // The oldest form of an HTTP date names no zone, and would be read as local time.
  return DATE.test(text) ? Date.parse(text.replace(/\d{4}$/, '$& GMT')) : NaN;
}

/** A duration as Go prints it: `6m0s`, `1.5s` or `20ms`. */
function parseDuration(text: string): number {
  let ms = 0;
  const rest = text.replace(/([\d.]+)(ms|[hms])/gy, (_, count: string, unit: keyof typeof MS_PER_UNIT) => {
    ms += parseDecimal(count) * MS_PER_UNIT[unit];
    return '';
  });
  return text && !rest ? ms : NaN;
}

/** Measured against the response's `Date` header where it has one, because our own clock may be wrong. */
function msUntil(epochMs: number, headers: HeaderSource): number {
  const serverTime = parseDate(textOf(headers, 'date')) || Date.now();
  return Math.max(epochMs - serverTime, 0);
}

function firstValid(...values: number[]): number {
  return values.find((value) => value >= 0) ?? NaN;
}

/** The milliseconds until a reset, which may be seconds from now, an epoch time, a duration or a date. */
function parseReset(text: string | undefined, headers: HeaderSource): number {
  if (!text) return NaN;
  const number = parseDecimal(text);
  // 1e9 seconds are 31 years. No quota lasts that long, and every epoch time in use is larger.
  if (number >= 1e12) return msUntil(number, headers);
  if (number >= 1e9) return msUntil(number * 1000, headers);
  if (number >= 0) return number * 1000;
  return firstValid(parseDuration(text), msUntil(parseDate(text), headers));
}

/** The milliseconds that the response asks its client to wait, or NaN. */
export function readRetryAfter(headers: HeaderSource): number {
  const text = textOf(headers, 'retry-after');
  return firstValid(
    parseDecimal(textOf(headers, 'retry-after-ms')),
    parseDecimal(textOf(headers, 'x-ms-retry-after-ms')),
    parseDecimal(text) * 1000,
    msUntil(parseDate(text), headers),
  );
}

/** Whether a cache answered. The quota headers are then as old as the cached response. */
export function isFromCache(headers: HeaderSource): boolean {
  return parseDecimal(textOf(headers, 'age')) > 0;
}

function readDialect(dialect: Dialect, headers: HeaderSource): Announcement | undefined {
  const { name, unit, isBucket = false, roundsTo } = dialect;
  const read = (figure: string): string => textOf(headers, name.replace('*', figure));
  const left = parseDecimal(read('remaining'));
  if (!Number.isFinite(left)) return undefined;
  const limit = read('limit');
  return {
    name,
    // Two quotas of different sizes cannot be the same one.
    resource: read('resource') || limit,
    unit,
    left,
    rounding: roundsTo && left % roundsTo === 0 ? roundsTo / 2 : 0,
    limit: parseDecimal(limit),
    resetIn: firstValid(parseReset(read('reset-after'), headers), parseReset(read('reset'), headers)),
    isBucket,
  };
}

type Parameters = Partial<Record<string, string>>;

/** The parameters of each item in a structured header. Those before the first name belong to the name ''. */
function parseItems(text: string): Map<string, Parameters> {
  let current: Parameters = {};
  const items = new Map([['', current]]);
  for (const [, name = '', value] of text.matchAll(FIELD)) {
    if (value === undefined) {
      current = items.get(name) ?? {};
      items.set(name, current);
    } else {
      current[name] = value;
    }
  }
  return items;
}

/** IETF draft 7 has one item with no name. Draft 8 names each item, and its policy gives the window and unit. */
function readStandardHeader(headers: HeaderSource): Announcement[] {
  const quotas: Announcement[] = [];
  const text = `${textOf(headers, 'ratelimit')},${textOf(headers, 'ratelimit-policy')}`;
  for (const [name, item] of parseItems(text)) {
    const left = parseDecimal(item.r ?? item.remaining);
    const countsRequests = item.qu === undefined || /^"?request/.test(item.qu);
    if (!Number.isFinite(left) || !countsRequests) continue;
    quotas.push({
      name,
      resource: item.limit ?? '',
      unit: 'requests',
      left,
      rounding: 0,
      limit: parseDecimal(item.q ?? item.limit),
      resetIn: firstValid(parseReset(item.t ?? item.reset, headers), parseReset(item.w, headers)),
      isBucket: false,
    });
  }
  return quotas;
}

/** Every quota that the response announces. */
export function readQuotas(headers: HeaderSource): Announcement[] {
  const quotas = DIALECTS.flatMap((dialect) => readDialect(dialect, headers) ?? []).concat(
    readStandardHeader(headers),
  );
  // express-rate-limit states one quota twice. Drop the common dialect, whose reset is up to two seconds late.
  const [first, second] = quotas;
  const isRepeated = first?.name === COMMON_DIALECT && second?.left === first.left && !second.isBucket;
  return isRepeated ? quotas.slice(1) : quotas;
}
