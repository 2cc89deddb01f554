import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { createLimiter, sleep } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, stopwatch } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

it('passes on this and the arguments, and no context', async () => {
  const holder = {
    call: createLimiter(1).wrap(function (this: unknown, ...args: unknown[]) {
      return { self: this, args };
    }),
  };
  expect(await holder.call(1, 2)).toEqual({ self: holder, args: [1, 2] });
});

it('shares one limiter among the functions that it wraps, however often', async () => {
  const limit = createLimiter(1);
  const elapsed = stopwatch();
  const ends = [1, 2, 3].map(() => track(limit.wrap(() => sleep(10).then(elapsed))()));
  await advance(30);
  expect(ends.map(({ value }) => value)).toEqual([10, 20, 30]);
});

it('takes the options of run, or makes them from the arguments', async () => {
  const limit = createLimiter({ perKey: { concurrency: 1 } });
  const work = (_tenant: string) => sleep(50);
  const byTenant = limit.wrap(work, (tenant) => ({ key: tenant, timeout: 10 }));
  const fixed = limit.wrap(work, { key: 'a', timeout: 0 });
  const outcomes = [byTenant('a'), byTenant('b'), byTenant('a'), fixed('c')].map(track);
  await advance(50);
  expect(outcomes.map(({ state, error }) => error?.name ?? state)).toEqual([
    'fulfilled',
    'fulfilled',
    'TimeoutError',
    'TimeoutError',
  ]);
});

it.each<[string, () => any, string]>([
  ['throws', () => JSON.parse('x'), 'SyntaxError'],
  ['is async', () => Promise.reject(new Error()), 'TypeError'],
  ['returns a key', () => 'tenant', 'TypeError'],
])('rejects a call whose options function %s, and does not run it', async (_, options, name) => {
  const fn = jest.fn();
  const outcome = track(createLimiter(1).wrap(fn, options)());
  await flush();
  expect({ error: outcome.error.name, calls: fn.mock.calls }).toEqual({ error: name, calls: [] });
});

it('throws at once on a bad function or bad options', () => {
  const { wrap } = createLimiter(1);
  expect(() => wrap(5 as any)).toThrow('fn must be a function, got 5');
  expect(() => wrap(String, 5 as any)).toThrow('options must be an options object or a function, got 5');
});
