import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { readQuotas, readRetryAfter } from '../../lib/fetch/headers.js';
import { type Fields, headersOf, NAMES, PIECES } from './header-texts.js';

const NOW = Date.UTC(2030, 0, 6, 12);
const EPOCH = NOW / 1000;
const HOUR_BEHIND = 'Sun, 06 Jan 2030 11:00:00 GMT';

beforeEach(() => void jest.useFakeTimers({ now: NOW }));
afterEach(() => void jest.useRealTimers());

const figuresOf = (fields: Fields) =>
  readQuotas(headersOf(fields)).map(({ left, resetIn, unit }) =>
    unit === 'requests' ? [left, resetIn] : [left, resetIn, unit],
  );

describe('Retry-After', () => {
  it.each<[Fields, number]>([
    [{}, NaN],
    [{ 'retry-after': '0' }, 0],
    [{ 'retry-after': '2.0' }, 2000],
    [{ 'retry-after': '1.25' }, 1250],
    [{ 'retry-after': '2 ' }, 2000],
    [{ 'retry-after-ms': '250', 'x-ms-retry-after-ms': '300', 'retry-after': '1' }, 250],
    [{ 'retry-after-ms': 'soon', 'x-ms-retry-after-ms': '300', 'retry-after': '1' }, 300],
    [{ 'retry-after-ms': '-1', 'retry-after': '1' }, 1000],
    [{ 'retry-after': 'Sun, 06 Jan 2030 11:00:07 GMT', date: HOUR_BEHIND }, 7000],
    [{ 'retry-after': 'not Sun, 06 Jan 2030 12:00:07 GMT' }, NaN],
    [{ 'retry-after': 'Sun, 06 Jan 2030 12:00:07 GMT (noon)' }, NaN],
    [{ 'retry-after': '1.' }, NaN],
  ])('%j asks for %p ms', (fields, ms) => {
    expect(readRetryAfter(headersOf(fields))).toBe(ms);
  });
});

describe('quotas', () => {
  it.each<[string, Fields, unknown[][]]>([
    ['none', {}, []],
    ['GitHub', { 'x-ratelimit-remaining': '4999', 'x-ratelimit-reset': `${EPOCH + 60}` }, [[4999, 60_000]]],
    ['Reddit', { 'x-ratelimit-remaining': '599.0', 'x-ratelimit-reset': '42' }, [[599, 42_000]]],
    [
      'Discord',
      {
        'x-ratelimit-remaining': '0',
        'x-ratelimit-reset': `${EPOCH + 9}`,
        'x-ratelimit-reset-after': '1.25',
      },
      [[0, 1250]],
    ],
    ['X', { 'x-rate-limit-remaining': '3', 'x-rate-limit-reset': `${EPOCH + 2}` }, [[3, 2000]]],
    [
      'draft 6',
      { 'ratelimit-remaining': '3', 'ratelimit-reset': '2', 'ratelimit-policy': '25;w=9' },
      [[3, 2000]],
    ],
    ['draft 7', { ratelimit: 'limit=25, remaining=3, reset=2', 'ratelimit-policy': '25;w=9' }, [[3, 2000]]],
    [
      'draft 8',
      {
        ratelimit: '"a, r=9; b"; r=3; t=2, "day";r=70;pk=:YQ==:, bare;r=1, "bytes";r=0;t=5',
        'ratelimit-policy': '"a, r=9; b";q=25;w=9, "day";w=86400;qu="requests", "bytes";qu="content-bytes"',
      },
      [
        [3, 2000],
        [70, 86_400_000],
        [1, NaN],
      ],
    ],
    [
      'draft 8 of requests at once',
      { ratelimit: 'a;r=0', 'ratelimit-policy': 'a;qu="concurrent-requests"' },
      [],
    ],
    [
      'OpenAI',
      {
        'x-ratelimit-remaining-requests': '59',
        'x-ratelimit-reset-requests': '20ms',
        'x-ratelimit-remaining-tokens': '149984',
        'x-ratelimit-reset-tokens': '6m0s',
      },
      [
        [59, 20],
        [149_984, 360_000, 'tokens'],
      ],
    ],
    ['Azure', { 'x-ratelimit-remaining-requests': '19', 'x-ratelimit-remaining-tokens': '-1' }, [[19, NaN]]],
    [
      'Anthropic',
      {
        'anthropic-ratelimit-requests-remaining': '49',
        'anthropic-ratelimit-requests-reset': '2030-01-06T12:00:02Z',
        'anthropic-ratelimit-tokens-remaining': '8000',
        'anthropic-ratelimit-tokens-reset': '2030-01-06T13:00:01.500+01:00',
        'anthropic-ratelimit-input-tokens-remaining': '6000',
        'anthropic-ratelimit-output-tokens-remaining': '2000',
      },
      [
        [49, 2000],
        [8000, 1500, 'tokens'],
        [6000, NaN, 'input'],
        [2000, NaN, 'output'],
      ],
    ],
  ])('reads %s', (_, fields, figures) => {
    expect(figuresOf(fields)).toEqual(figures);
  });

  it.each<[string, number, string?]>([
    ['86400', 86_400_000],
    ['1000000000', 0],
    ['1000000000000', 0],
    [`${NOW + 1500}`, 1500],
    [`${EPOCH - 3598}`, 2000, HOUR_BEHIND],
    ['2030-01-06T11:00:03Z', 3000, HOUR_BEHIND],
    ['Sun, 06 Jan 2030 12:00:07 GMT', 7000],
    ['1h2m3.5s', 3_723_500],
    ['0s', 0],
    ...['', '-1', 's', '1s later', 'in 1s', '1..5s', '1d', '2030-01-06', '2030-01-06T12:00:03'].map(
      (malformed): [string, number] => [malformed, NaN],
    ),
  ])('takes a reset of %p as %p ms', (reset, ms, ...[date = '']) => {
    expect(figuresOf({ 'ratelimit-remaining': '1', 'ratelimit-reset': reset, date })).toEqual([[1, ms]]);
  });

  it.each(['', '-1', 'many', '1e3', '3, 3', '9'.repeat(400)])('ignores a remainder of %p', (remaining) => {
    expect(figuresOf({ 'ratelimit-remaining': remaining, 'ratelimit-reset': '1' })).toEqual([]);
  });
});

describe('a quota in two dialects', () => {
  const legacy = { 'x-ratelimit-remaining': '3', 'x-ratelimit-reset': '4' };

  it.each<[Fields, number[]]>([
    [{ ...legacy, 'ratelimit-remaining': '3', 'ratelimit-reset': '2' }, [2000]],
    [{ ...legacy, ratelimit: '"name"; r=3; t=2' }, [2000]],
    [{ ...legacy, ratelimit: '"name"; r=5; t=2' }, [4000, 2000]],
    [{ ...legacy, 'x-ratelimit-remaining-tokens': '3', 'x-ratelimit-reset-tokens': '2s' }, [4000, 2000]],
    [{ ratelimit: '"hour"; r=3; t=4, "second"; r=3; t=2' }, [4000, 2000]],
  ])('counts once only if the legacy header repeats a standard one: %j', (fields, resets) => {
    expect(readQuotas(headersOf(fields)).map(({ resetIn }) => resetIn)).toEqual(resets);
  });
});

describe('any text', () => {
  it('gives a sane value or none', () => {
    const text = fc.oneof(
      fc.string({ unit: 'binary' }),
      fc.string({ unit: fc.constantFrom(...PIECES), maxLength: 6 }),
    );
    const isSaneWait = (ms: number) => ms >= 0 || Number.isNaN(ms);
    let quotasSeen = 0;
    fc.assert(
      fc.property(fc.record(Object.fromEntries(NAMES.map((name) => [name, text]))), (fields) => {
        const quotas = readQuotas(headersOf(fields));
        quotasSeen += quotas.length;
        return (
          isSaneWait(readRetryAfter(headersOf(fields))) &&
          quotas.every(({ left, resetIn }) => left >= 0 && Number.isFinite(left) && isSaneWait(resetIn))
        );
      }),
      { seed: 13, numRuns: 1500 },
    );
    expect(quotasSeen).toBeGreaterThan(20);
  });

  it('gives back any duration that Go would print', () => {
    fc.assert(
      fc.property(fc.nat(99), fc.nat(59), fc.nat(59_999), (hours, minutes, ms) => {
        const reset = `${hours ? `${hours}h` : ''}${minutes}m${ms / 1000}s`;
        const [quota] = readQuotas(headersOf({ 'ratelimit-remaining': '1', 'ratelimit-reset': reset }));
        expect(quota!.resetIn).toBeCloseTo((hours * 60 + minutes) * 60_000 + ms);
      }),
      { seed: 13 },
    );
  });
});
