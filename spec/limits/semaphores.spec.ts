import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { createLimiter, RateLimiter, Semaphore, sleep } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, manualTasks, stopwatch, timedTasks } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

describe('a shared semaphore', () => {
  it('caps two limiters together, by weight', async () => {
    const semaphore = new Semaphore(3);
    const [first, second] = [createLimiter({ semaphore }), createLimiter({ semaphore })];
    const { task, started, finish } = manualTasks();
    void first.run(task('heavy'), { weight: 2 });
    void second(task('plain'));
    void second.run(task('late'), { weight: 2 });
    await flush();
    expect({ started, pending: second.pendingCount }).toEqual({ started: ['heavy', 'plain'], pending: 1 });
    await finish('heavy');
    expect({ started, free: semaphore.availablePermits }).toEqual({
      started: ['heavy', 'plain', 'late'],
      free: 0,
    });
  });

  it.each<[string, (limit: ReturnType<typeof createLimiter>) => Promise<unknown>]>([
    ['returns', (limit) => limit.run(() => 1)],
    ['throws', (limit) => limit.run(() => JSON.parse('{'))],
    ['rejects', (limit) => limit(() => Promise.reject(new Error()))],
    ['overruns holdTimeout', (limit) => limit.run(() => sleep(20), { holdTimeout: 5 })],
    ['is part of a stream that is left', (limit) => limit.stream([1, 2, 3], () => Promise.reject(1)).next()],
  ])('gets its permits back from a task that %s', async (_, use) => {
    const semaphore = new Semaphore(2);
    const outcome = track(use(createLimiter({ semaphore })));
    await advance(20);
    expect(outcome.state).not.toBe('pending');
    expect(semaphore.availablePermits).toBe(2);
  });

  it('gets back a permit whose task is aborted at any step between its call and its start', async () => {
    for (let jobs = 0; jobs < 10; jobs++) {
      const semaphore = new Semaphore(1);
      const controller = new AbortController();
      track(createLimiter({ semaphore }).run(() => {}, { signal: controller.signal }));
      await flush(jobs);
      controller.abort();
      await flush();
      expect({ jobs, free: semaphore.availablePermits }).toEqual({ jobs, free: 1 });
    }
  });

  it('leaves a waiting task pending, so that timeout and pause apply, and keeps no permit in a pause', async () => {
    const semaphore = new Semaphore(0);
    const limit = createLimiter({ semaphore });
    const { run, starts } = timedTasks(limit);
    const impatient = run('impatient', { timeout: 10 });
    run('patient');
    await advance(10);
    limit.pause();
    semaphore.addPermits(1);
    await advance(10);
    expect({
      error: impatient.error.name,
      free: semaphore.availablePermits,
      inLine: semaphore.queueLength,
    }).toEqual({
      error: 'TimeoutError',
      free: 1,
      inLine: 0,
    });
    limit.resume();
    await flush();
    expect(starts).toEqual({ patient: 20 });
  });

  it('lets keys take turns and priorities count, with no cap before it', async () => {
    const limit = createLimiter({ semaphore: new Semaphore(1) });
    const order: string[] = [];
    const run = (id: string, priority = 0) =>
      limit.run(() => (order.push(id), sleep(10)), { key: id[0], priority });
    for (const id of ['a1', 'a2', 'a3', 'a4', 'b1', 'b2']) void run(id);
    void run('urgent', 1);
    await advance(100);
    expect(order.join(' ')).toBe('a1 urgent a2 b1 a3 b2 a4');
  });

  it('counts a task in a local window from its start, however long it waited for a permit', async () => {
    const semaphore = new Semaphore(0);
    const { run, starts } = timedTasks(createLimiter({ semaphore, rate: { limit: 1, interval: 100 } }));
    for (const id of 'ab') run(id);
    await advance(500);
    semaphore.addPermits(2);
    await advance(100);
    expect(starts).toEqual({ a: 500, b: 600 });
  });

  it('is taken before a shared rate source is asked', async () => {
    const semaphore = new Semaphore(0);
    const freeAtAsk: number[] = [];
    const rate = { acquire: async () => freeAtAsk.push(semaphore.availablePermits) };
    void createLimiter({ semaphore, rate })(String);
    await flush();
    expect(freeAtAsk).toEqual([]);
    semaphore.addPermits(1);
    await flush();
    expect(freeAtAsk).toEqual([0]);
  });

  it('does not apply its own defaults, as the semaphore or as a rate', async () => {
    for (const option of ['semaphore', 'rate']) {
      const semaphore = new Semaphore(0, { defaults: { timeout: 5, holdTimeout: 5 } });
      const outcome = track(createLimiter({ [option]: semaphore } as any).run(() => sleep(50)));
      await advance(50);
      semaphore.addPermits(1);
      await advance(50);
      expect({ option, state: outcome.state }).toEqual({ option, state: 'fulfilled' });
    }
  });
});

describe("a key's semaphore", () => {
  it('holds nothing shared for a task that waits for it, so other keys go on', async () => {
    const full = new Semaphore(0);
    const shared = new Semaphore(1);
    const limit = createLimiter({
      concurrency: 1,
      semaphore: shared,
      perKey: (key) => (key === 'full' ? { semaphore: full } : undefined),
    });
    const { run, starts } = timedTasks(limit);
    run('blocked', { key: 'full' });
    run('other', { key: 'other' });
    await flush();
    expect({ starts, free: shared.availablePermits }).toEqual({ starts: { other: 0 }, free: 1 });
  });

  it('is given up by a task that a higher priority passes, so the two cannot deadlock', async () => {
    const semaphore = new Semaphore(1);
    const limit = createLimiter({
      concurrency: 1,
      perKey: (key) => (key === 'a' ? { semaphore } : undefined),
    });
    const { task, started, finish } = manualTasks();
    void limit.run(task('other'), { key: 'b' });
    void limit.run(task('plain'), { key: 'a' });
    await flush();
    void limit.run(task('urgent'), { key: 'a', priority: 1 });
    for (const id of ['other', 'urgent']) await finish(id);
    expect(started).toEqual(['other', 'urgent', 'plain']);
  });

  it('is given up in a pause by a task that waits for a slot', async () => {
    const semaphore = new Semaphore(2);
    const limit = createLimiter({ concurrency: 1, perKey: () => ({ semaphore }) });
    const { task } = manualTasks();
    for (const id of 'ab') void limit.run(task(id), { key: id });
    await flush();
    const before = semaphore.availablePermits;
    limit.pause();
    expect({ before, paused: semaphore.availablePermits }).toEqual({ before: 0, paused: 1 });
  });
});

it("counts a key's own RateLimiter from the start of a task that had to wait for a slot", async () => {
  const rate = new RateLimiter({ limit: 1, interval: 100 });
  const limit = createLimiter({ concurrency: 1, perKey: (key) => (key === 'a' ? { rate } : undefined) });
  const elapsed = stopwatch();
  void limit.run(() => sleep(500), { key: 'other' });
  const starts = [1, 2].map(() => track(limit.run(elapsed, { key: 'a' })));
  await advance(600);
  expect(starts.map(({ value }) => value)).toEqual([500, 600]);
});

it.each<[unknown, string]>([
  [{ semaphore: 5 }, 'semaphore must be a Semaphore or a RedisSemaphore, got 5'],
  [{ semaphore: { acquire() {} } }, 'semaphore must be a Semaphore or a RedisSemaphore, got [object Object]'],
  [
    { semaphore: new RateLimiter({ limit: 1, interval: 1 }) },
    'semaphore must be a Semaphore or a RedisSemaphore, got [object Object]',
  ],
  [
    { perKey: { semaphore: new Semaphore(1) } },
    'perKey.semaphore cannot be a local Semaphore: it has no keys. Use perKey.concurrency',
  ],
])('refuses the options %j', (options, message) => {
  expect(() => createLimiter(options as any)).toThrow(new TypeError(message));
});

it('still takes a local Semaphore as a rate, which addPermits refills', async () => {
  const tokens = new Semaphore(1);
  const { run, starts } = timedTasks(createLimiter({ rate: tokens }));
  for (const id of 'ab') run(id);
  await advance(10);
  tokens.addPermits(1);
  await flush();
  expect(starts).toEqual({ a: 0, b: 10 });
});
