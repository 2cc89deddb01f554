// `perKey` as a function, and `refresh`.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { createLimiter, RateLimiter, Semaphore, sleep } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, manualTasks, timedTasks } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const per100 = (limit: number) => ({ limit, interval: 100 });

function withPlans(plans: Record<string, any>, options: object = {}) {
  const asked: unknown[] = [];
  const limit = createLimiter({
    ...options,
    perKey(key) {
      asked.push(key);
      return typeof plans[key] === 'function' ? plans[key]() : plans[key];
    },
  });
  return { limit, asked, ...timedTasks(limit) };
}

describe('a perKey function', () => {
  it('gives each key its own limits, or none', async () => {
    const { run, starts } = withPlans({ free: { rate: per100(1) }, pro: { rate: per100(2) } });
    for (const key of ['free', 'pro', 'staff']) for (const n of [1, 2, 3]) run(key + n, { key });
    await advance(200);
    expect(starts).toEqual({
      ...{ free1: 0, free2: 100, free3: 200 },
      ...{ pro1: 0, pro2: 0, pro3: 100 },
      ...{ staff1: 0, staff2: 0, staff3: 0 },
    });
  });

  it.each(['a', undefined])(
    'is asked again for the key %p only once it is idle and its windows have passed',
    async (key) => {
      const { limit, asked, run } = withPlans({ [String(key)]: { rate: per100(5) } });
      void limit.run(() => sleep(150), { key });
      await advance(120);
      run('while one runs', { key });
      await advance(99);
      run('inside the window', { key });
      await advance(99);
      expect(asked).toEqual([key]);
      await advance(1);
      run('afterwards', { key });
      expect(asked).toEqual([key, key]);
    },
  );

  it('lets keys share a local RateLimiter and a Semaphore', async () => {
    const team = { rate: new RateLimiter(per100(2)), semaphore: new Semaphore(1) };
    const { limit } = withPlans({ a: team, b: team, c: team });
    const { task, started, finish } = manualTasks();
    for (const key of 'abc') void limit.run(task(key), { key });
    await flush();
    expect(started).toEqual(['a']);
    for (const key of 'ab') await finish(key);
    expect(started).toEqual(['a', 'b']);
    await advance(100);
    expect(started).toEqual(['a', 'b', 'c']);
  });

  it("reads a list of costs by that key's own rates", async () => {
    const { run, starts } = withPlans({ two: { rate: [per100(9), per100(4)] } }, { rate: per100(99) });
    for (const id of [1, 2]) run(id, { key: 'two', cost: [1, 1, 3] });
    run('none', { key: 'none', cost: [1] });
    const wrong = run('wrong', { key: 'none', cost: [1, 1, 3] });
    await advance(100);
    expect({ starts, error: wrong.error.message }).toEqual({
      starts: { 1: 0, 2: 100, none: 0 },
      error: 'cost.length must be 1, one for each rate, got 3',
    });
  });

  it.each<[string, unknown, Error]>([
    ['throws', () => JSON.parse('x'), expect.objectContaining({ name: 'SyntaxError' }) as any],
    [
      'is async',
      () => Promise.reject(new Error()),
      new TypeError('perKey must return the limits themselves, not a promise'),
    ],
    ['returns null', null, new TypeError('the result of perKey must be an object, got null')],
    ['returns a number', 2, new TypeError('the result of perKey must be an object, got 2')],
    [
      'returns a bare limit',
      new Semaphore(1),
      new TypeError('perKey must return { rate } or { semaphore }, not the limit itself'),
    ],
    ['returns a bad cap', { concurrency: 0 }, new RangeError('perKey.concurrency must be at least 1, got 0')],
    [
      'returns a bad rate',
      { rate: { limit: 1 } },
      new TypeError('perKey.rate.interval must be a number, got undefined'),
    ],
  ])('that %s fails that call alone, which takes nothing', async (_, plan, error) => {
    const plans = { bad: plan, undefined: plan };
    const { limit, run, starts } = withPlans(plans, { concurrency: 1, rate: per100(2) });
    const failed = [
      run('failed', { key: 'bad' }),
      track(limit(String)),
      track(limit.stream([1], String).next()),
    ];
    run('good', { key: 'good' });
    plans.bad = undefined;
    run('mended', { key: 'bad' });
    await flush();
    expect({ errors: failed.map((it) => it.error), starts }).toEqual({
      errors: [error, error, error],
      starts: { good: 0, mended: 0 },
    });
  });

  it('does not remember a key whose only call was refused', async () => {
    const { asked, run } = withPlans({ a: { concurrency: 1 } });
    run('heavy', { key: 'a', weight: 2 });
    run('aborted', { key: 'a', signal: AbortSignal.abort() });
    run('fine', { key: 'a' });
    expect(asked).toEqual(['a', 'a']);
  });

  it("bounds a stream's read-ahead by the cap of the calls without a key", async () => {
    let read = 0;
    function* items() {
      for (;;) yield read++;
    }
    const stream = withPlans({ undefined: { concurrency: 2 } }).limit.stream(items(), (item) => item);
    await stream.next();
    await flush(500);
    expect(read).toBeLessThanOrEqual(5);
  });
});

describe('refresh', () => {
  it('applies a new cap at once, and counts the running tasks under it', async () => {
    const plans = { a: { concurrency: 1 } };
    const { limit } = withPlans(plans);
    const { task, started, finish } = manualTasks();
    for (const id of [1, 2, 3, 4]) void limit.run(task(id), { key: 'a' });
    plans.a = { concurrency: 3 };
    limit.refresh('a');
    await flush();
    expect(started).toEqual([1, 2, 3]);
    plans.a = { concurrency: 2 };
    limit.refresh('a');
    await finish(1);
    expect(started).toEqual([1, 2, 3]);
    await finish(2);
    expect(started).toEqual([1, 2, 3, 4]);
  });

  it('matches windows by position, and their starts still count', async () => {
    const plans: any = { a: { rate: per100(2) } };
    const { limit, run, starts } = withPlans(plans);
    for (const id of [1, 2, 3, 4, 5]) run(id, { key: 'a' });
    await advance(10);
    plans.a = { rate: [{ limit: 3, interval: 200 }, per100(9)] };
    limit.refresh();
    await advance(300);
    expect(starts).toEqual({ 1: 0, 2: 0, 3: 10, 4: 200, 5: 200 });
  });

  it('rejects the waiting tasks that can no longer fit', async () => {
    const plans: any = { a: { concurrency: 3, rate: per100(10) } };
    const { limit, run } = withPlans(plans);
    limit.pause();
    const outcomes = [{ weight: 3 }, { cost: 8 }, { cost: [1] }, {}].map((options) =>
      run('id', { key: 'a', ...options }),
    );
    plans.a = { concurrency: 2, rate: [per100(5), per100(5)] };
    limit.refresh('a');
    limit.resume();
    await flush();
    expect(outcomes.map(({ state, error }) => (error ? `${error.name}: ${error.message}` : state))).toEqual([
      'RangeError: weight must be at most 2, got 3',
      'RangeError: cost must be at most 5, got 8',
      'RangeError: cost.length must be 2, one for each rate, got 1',
      'fulfilled',
    ]);
  });

  it("moves the waiting tasks to a key's new semaphore, and gives a running task's permit back to the old", async () => {
    const [old, next] = [new Semaphore(1), new Semaphore(1)];
    const plans = { a: { semaphore: old } };
    const { limit } = withPlans(plans);
    const { task, started, finish } = manualTasks();
    for (const id of [1, 2, 3]) void limit.run(task(id), { key: 'a' });
    await flush();
    plans.a = { semaphore: next };
    limit.refresh('a');
    await flush();
    await finish(1);
    expect({
      started,
      old: old.availablePermits,
      inOldLine: old.queueLength,
      next: next.availablePermits,
    }).toEqual({
      started: [1, 2],
      old: 1,
      inOldLine: 0,
      next: 0,
    });
  });

  it('keeps the windows right for a task between its grant and its start', async () => {
    const plans: any = { a: { rate: per100(1) } };
    const { limit, run, starts } = withPlans(plans);
    run(1, { key: 'a' });
    plans.a = { rate: [per100(1), per100(1)] };
    limit.refresh('a');
    for (const id of [2, 3]) run(id, { key: 'a' });
    await advance(200);
    expect(starts).toEqual({ 1: 0, 2: 100, 3: 200 });
  });

  it('asks only for remembered keys, and for the calls without a key when given undefined', () => {
    const { limit, asked } = withPlans({});
    const { task } = manualTasks();
    for (const key of ['a', undefined]) void limit.run(task(key), { key });
    asked.length = 0;
    limit.refresh('unknown');
    limit.refresh(undefined);
    limit.refresh();
    expect(asked).toEqual([undefined, 'a', undefined]);
  });

  it('throws, and changes no key, if the function throws for one', async () => {
    const plans: any = { a: { concurrency: 1 }, b: { concurrency: 1 } };
    const { limit } = withPlans(plans);
    const { task, started } = manualTasks();
    for (const id of ['a1', 'a2', 'b1']) void limit.run(task(id), { key: id[0] });
    plans.a = { concurrency: 2 };
    plans.b = { concurrency: -1 };
    expect(() => limit.refresh()).toThrow('perKey.concurrency must be at least 1, got -1');
    await flush();
    expect(started).toEqual(['a1', 'b1']);
  });

  it('does nothing where perKey is not a function', async () => {
    const limit = createLimiter({ perKey: { rate: per100(1) } });
    const { run, starts } = timedTasks(limit);
    for (const id of [1, 2]) run(id);
    limit.refresh();
    await advance(100);
    expect(starts).toEqual({ 1: 0, 2: 100 });
  });
});

describe.each<[string, () => object]>([
  ['a slot', () => ({ concurrency: 1 })],
  ['a shared permit', () => ({ semaphore: new Semaphore(1) })],
])("a task that has room in its plan's RateLimiter, and waits for %s", (_, shared) => {
  it.each<[string, (rate: RateLimiter, setCost: (cost: number) => void) => void]>([
    ['a raised cost', (_, setCost) => setCost(9)],
    ['a lower limit', (rate) => rate.configure({ limit: 5 })],
    ['a pause', (rate) => rate.pauseFor(90)],
  ])('is held back by %s', async (_, takeRoom) => {
    const rate = new RateLimiter(per100(10));
    const { limit, run, starts } = withPlans({ a: { rate } }, shared());
    void limit.run(
      async ({ setCost }) => {
        await sleep(10);
        takeRoom(rate, setCost);
      },
      { key: 'a', cost: 4 },
    );
    run('next', { key: 'a', cost: 4 });
    await advance(100);
    expect(starts).toEqual({ next: 100 });
  });
});

describe('refresh, while a task has to do with sources', () => {
  it("does not ask a user's source again that has counted the task", async () => {
    const acquire = jest.fn(async () => {});
    const [quota, extra] = [{ acquire }, new RateLimiter(per100(5))];
    const plans = { a: { rate: [quota] as object[] } };
    const { limit, run, starts } = withPlans(plans, { concurrency: 1 });
    void limit(() => sleep(10));
    run('a', { key: 'a' });
    await flush();
    plans.a = { rate: [quota, extra] };
    limit.refresh('a');
    await advance(10);
    expect({
      starts,
      asked: acquire.mock.calls.length,
      isExtraFull: !extra.tryAcquire({ weight: 5 }),
    }).toEqual({
      starts: { a: 10 },
      asked: 1,
      isExtraFull: true,
    });
  });

  it("keeps the task's place in the line of a source that stays", async () => {
    const semaphore = new Semaphore(0);
    const { limit, run, starts } = withPlans({ a: { semaphore } });
    run('a', { key: 'a' });
    await flush();
    const later = track(semaphore.acquire());
    limit.refresh('a');
    await flush();
    semaphore.addPermits(1);
    await flush();
    // Had the later caller gone first, it would still hold the only permit.
    expect({ starts, later: later.state }).toEqual({ starts: { a: 0 }, later: 'fulfilled' });
  });
});

it("names a cost above a RateLimiter's limit, before any source is asked", async () => {
  const acquire = jest.fn(async () => {});
  const { run } = withPlans({ a: { rate: { acquire } } }, { rate: new RateLimiter(per100(5)) });
  const outcome = run('a', { key: 'a', cost: [6, 1] });
  await flush();
  expect({ error: outcome.error, asked: acquire.mock.calls.length }).toEqual({
    error: new RangeError('cost[0] must be at most 5, got 6'),
    asked: 0,
  });
});

it.each<[string, (limit: Limiter) => unknown]>([
  ['a slot', (limit) => limit(() => sleep(10))],
  ['the end of a pause', (limit) => (limit.pause(), sleep(10).then(limit.resume))],
])("starts a task if a RateLimiter's limit rises to its cost while it waits for %s", async (_, holdUp) => {
  const rate = new RateLimiter(per100(5));
  const { limit, run, starts } = withPlans({}, { concurrency: 1, rate });
  holdUp(limit);
  run('large', { key: 'a', cost: 50 });
  await advance(5);
  rate.configure({ limit: 100 });
  await advance(5);
  expect(starts).toEqual({ large: 10 });
});
