import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { createLimiter, type Limiter, type LimiterTask, RateLimiter, sleep } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance, timedTasks } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const budget = { limit: 10, interval: 100 };

/** A task that estimates one cost, and reports others at the given times after its start. */
function report(limit: Limiter, estimate: number | number[], ...reports: [after: number, cost: any][]) {
  const work = async ({ setCost }: LimiterTask) => {
    for (const [after, cost] of reports) {
      await sleep(after);
      setCost(cost);
    }
  };
  return track(limit.run(work, { cost: estimate }));
}

describe.each<[string, () => Limiter]>([
  ['a shared rate', () => createLimiter({ rate: budget })],
  ["a key's rate", () => createLimiter({ perKey: { rate: budget } })],
  ['a RateLimiter', () => createLimiter({ rate: new RateLimiter(budget) })],
  [
    "a plan's RateLimiter",
    () => {
      const rate = new RateLimiter(budget);
      return createLimiter({ perKey: () => ({ rate }) });
    },
  ],
])('setCost in %s', (_, make) => {
  it('lets waiters go at once when it is lower', async () => {
    const limit = make();
    const { run, starts } = timedTasks(limit);
    report(limit, 8, [20, 2]);
    run('fits now', { cost: 8 });
    run('does not fit', { cost: 1 });
    await advance(100);
    expect(starts).toEqual({ 'fits now': 20, 'does not fit': 100 });
  });

  it('holds later tasks back when it is higher, even past the limit, until its start has left the window', async () => {
    const limit = make();
    const { run, starts } = timedTasks(limit);
    report(limit, 1, [20, 50]);
    await advance(30);
    run('later');
    await advance(100);
    expect(starts).toEqual({ later: 100 });
  });

  it('charges a task that had a cost of 0, from its start', async () => {
    const limit = make();
    const { run, starts } = timedTasks(limit);
    report(limit, 0, [40, 9]);
    await advance(20);
    run('between');
    await advance(30);
    run('later', { cost: 9 });
    await advance(100);
    expect(starts).toEqual({ between: 20, later: 100 });
  });

  it('goes by the last of several calls, also after a cost of 0', async () => {
    const limit = make();
    const { run, starts } = timedTasks(limit);
    report(limit, 10, [10, 0], [10, 7], [10, undefined], [10, 6]);
    await advance(25);
    run('four', { cost: 4 });
    run('one', { cost: 1 });
    await advance(100);
    expect(starts).toEqual({ four: 40, one: 100 });
  });

  it('changes nothing once the start has left the window', async () => {
    const limit = make();
    const { run, starts } = timedTasks(limit);
    report(limit, 10, [150, 500]);
    await advance(160);
    for (const id of 'ab') run(id, { cost: 10 });
    await advance(100);
    expect(starts).toEqual({ a: 160, b: 260 });
  });
});

it('takes a list, by position', async () => {
  const limit = createLimiter({ rate: { limit: 2, interval: 100 }, perKey: { rate: budget } });
  const { run, starts } = timedTasks(limit);
  report(limit, [1, 10], [10, [1, 3]]);
  for (const id of 'ab') run(id, { cost: [1, 3] });
  await advance(100);
  expect(starts).toEqual({ a: 10, b: 100 });
});

it('shortens or lengthens the gap after the last start of a spread rate', async () => {
  for (const [cost, next] of [
    [2, 20],
    [8, 80],
  ]) {
    const limit = createLimiter({ rate: { ...budget, spread: true } });
    const { run, starts } = timedTasks(limit);
    report(limit, 5, [10, cost]);
    run('next');
    await advance(100);
    expect(starts).toEqual({ next });
  }
});

it.each<[unknown, Error]>([
  [-1, new RangeError('cost must be at least 0, got -1')],
  [NaN, new RangeError('cost must be at least 0, got NaN')],
  ['3', new TypeError('cost must be a number, got "3"')],
  [[1, 2], new RangeError('cost.length must be 1, one for each rate, got 2')],
])('throws on %j, and leaves the estimate as it was', async (cost, error) => {
  const limit = createLimiter({ rate: budget });
  const { run, starts } = timedTasks(limit);
  const failed = report(limit, 10, [10, cost]);
  run('next');
  await advance(100);
  expect({ error: failed.error, starts }).toEqual({ error, starts: { next: 100 } });
});

it('does nothing after the task has settled', async () => {
  const limit = createLimiter({ rate: budget });
  const { run, starts } = timedTasks(limit);
  const setCost = await limit.run(({ setCost }) => setCost, { cost: 10 });
  run('next');
  setCost(0);
  setCost(-1);
  await advance(100);
  expect(starts).toEqual({ next: 100 });
});

it("leaves a user's own source alone, and is harmless with no rate", async () => {
  const acquire = jest.fn(async () => {});
  for (const options of [{ rate: { acquire } }, { concurrency: 1 }]) {
    await createLimiter(options).run(({ setCost }) => setCost(5), { cost: 2 });
  }
  await flush();
  expect(acquire).toHaveBeenCalledTimes(1);
});

it('is in the context of a limiter alone, and not in a spread of it', async () => {
  const has = (context: object) => 'setCost' in context;
  expect({
    run: await createLimiter(1).run(has),
    spread: await createLimiter(1).run((context) => has({ ...context })),
    rateLimiter: await new RateLimiter(budget).run(has),
  }).toEqual({ run: true, spread: false, rateLimiter: false });
});
