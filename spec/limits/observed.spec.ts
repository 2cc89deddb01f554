// What diagnostics and metrics see of the gate.
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { enableDiagnostics, enableMetrics } from '../../lib/diagnostics/index.js';
import { createLimiter, type Limiter, RateLimiter, Semaphore, sleep } from '../../lib/index.js';
import { track } from '../support/async.js';
import { advance } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const slowRate = { limit: 1, interval: 5000 };
const slowSource = { acquire: () => sleep(5000) };

it.each<[string, () => Limiter, ((limit: Limiter) => void) | undefined, string | undefined]>([
  ['a shared cap that another key holds', () => createLimiter(1), undefined, 'DeadlockError'],
  [
    'a cap, after a source has answered',
    () => createLimiter({ concurrency: 1, rate: slowSource }),
    undefined,
    'DeadlockError',
  ],
  ['a rate', () => createLimiter({ rate: slowRate }), undefined, undefined],
  ['a source', () => createLimiter({ rate: slowSource }), undefined, undefined],
  ['a pause', () => createLimiter(2), (limit) => (limit.pause(), setTimeout(limit.resume, 5000)), undefined],
])('judges a task that waits inside another for %s', async (_, make, before, verdict) => {
  const diagnostics = enableDiagnostics({ rejectDeadlocks: true, onDeadlock() {} });
  const limit = make();
  const outcome = track(limit.run(() => (before?.(limit), limit.run(String, { key: 'b' })), { key: 'a' }));
  await advance(20_000);
  diagnostics.dispose();
  expect([outcome.state, outcome.error?.name]).toEqual([verdict ? 'rejected' : 'fulfilled', verdict]);
});

it('publishes one wait and one hold for each task, and a wait alone for a bare grant', async () => {
  const metrics = enableMetrics();
  const events: string[] = [];
  const record = (event: any, channel: unknown) => events.push(`${event.kind} ${String(channel).slice(7)}`);
  for (const channel of ['unpark:acquire', 'unpark:release']) subscribe(channel, record);
  const plain = createLimiter({ concurrency: 1, name: 'plain' });
  const results = Promise.all([plain(String, 1), plain(String, 2), plain.whenIdle()]);
  await new RateLimiter({ ...slowRate, name: 'rate' }).acquire();
  const values = await results;
  for (const channel of ['unpark:acquire', 'unpark:release']) unsubscribe(channel, record);
  metrics.dispose();
  expect([values, events.sort()]).toEqual([
    ['1', '2', undefined],
    ['Limiter acquire', 'Limiter acquire', 'Limiter release', 'Limiter release', 'RateLimiter acquire'],
  ]);
});

it.each<[string, (limit: Limiter) => unknown]>([
  ['a pause', (limit) => (limit.pause(), limit.resume())],
  ['a refresh', (limit) => limit.refresh()],
  ['a second key', (limit) => limit.run(String, { key: 'b' })],
])('counts no failure when %s makes it ask a source again', async (_, disturb) => {
  const metrics = enableMetrics();
  const failures: unknown[] = [];
  const record = (event: unknown) => failures.push(event);
  subscribe('unpark:reject', record);
  const limit = createLimiter({
    semaphore: new Semaphore(1, { name: 'shared' }),
    perKey: () => ({ rate: new RateLimiter({ limit: 100, interval: 10, name: 'plan' }) }),
  });
  const outcomes = [1, 2, 3, 4].map(() => track(limit.run(() => sleep(10), { key: 'a' })));
  await advance(5);
  disturb(limit);
  await advance(100);
  unsubscribe('unpark:reject', record);
  metrics.dispose();
  expect({ failures, states: new Set(outcomes.map(({ state }) => state)) }).toEqual({
    failures: [],
    states: new Set(['fulfilled']),
  });
});
