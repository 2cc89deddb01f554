import { inspect } from 'node:util';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { AbortController as Polyfill } from 'abort-controller';
import { reactive } from 'vue';
import { CompletableFuture, ForkJoinPool, TaskGroup } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance } from '../support/time.js';
import { pending, untilAborted } from './support.js';

type Work = (context: { signal: AbortSignal }) => unknown;
type Options = { signal?: AbortSignal; timeout?: number };

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const newPool = () => new ForkJoinPool({ parallelism: 1, name: 'crawl' });

const forms: Record<string, (work: Work, options: Options) => PromiseLike<unknown>> = {
  supplyAsync: (work, { signal, timeout = Infinity }) =>
    CompletableFuture.supplyAsync(work, { signal }).orTimeout(timeout),
  "a group's body": (work, options) => TaskGroup.run(work, options),
  "a group's child": (work, options) => TaskGroup.run((group) => group.spawn(work), options),
  invoke: (work, options) => newPool().invoke(work, options),
  fork: (work, options) => newPool().invoke((task) => task.fork(work).join(), options),
};

describe.each(Object.entries(forms))('%s', (_name, run) => {
  test('skips its callback if the signal aborts in the same tick', async () => {
    const controller = new AbortController();
    const work = jest.fn();
    const call = track(run(work, { signal: controller.signal }));
    controller.abort('why');
    await flush();
    expect([call.error, work.mock.calls]).toEqual(['why', []]);
  });

  test('keeps the signal, and nothing else, in a spread context', async () => {
    const call = track(run((context) => [{ ...context }, context.signal], {}));
    await flush();
    const [spread, signal] = call.value as [{ signal: AbortSignal }, AbortSignal];
    expect(Object.keys(spread)).toEqual(['signal']);
    expect(spread.signal).toBe(signal);
  });

  test.each(['before', 'while running'])("takes a polyfill's signal, aborted %s", async (when) => {
    const controller = new Polyfill();
    if (when === 'before') controller.abort();
    const call = track(run(untilAborted, { signal: controller.signal as AbortSignal }));
    await flush();
    controller.abort();
    await flush();
    expect(call.error.name).toBe('AbortError');
  });

  test('names the async functions that await it in the stack of a TimeoutError', async () => {
    const inner = async () => void (await run(untilAborted, { timeout: 10 }));
    const outer = async () => void (await inner());
    const call = track(outer());
    await advance(10);
    expect(call.error.stack).toMatch(/^TimeoutError: Timed out[^]*inner[^]*outer/);
  });
});

test('the stack of orTimeout names a function that awaits a later stage through get', async () => {
  const loadPrices = async () => void (await pending().orTimeout(10).thenApply(String).get());
  const call = track(loadPrices());
  await advance(10);
  expect(call.error.stack).toMatch(/^TimeoutError: Timed out[^]*loadPrices/);
});

test('the callbacks of a future that times out run in order, and a later one leaves the stack alone', async () => {
  const future = pending().orTimeout(10);
  const order: string[] = [];
  const loadPrices = async () => void (await future);
  track(loadPrices());
  await flush();
  void future.catch(() => order.push('first catch'));
  jest.advanceTimersByTime(10);
  void future.catch(() => order.push('late catch'));
  await flush();
  expect(order).toEqual(['first catch', 'late catch']);
  expect((future.exceptionNow() as Error).stack).toContain('loadPrices');
});

test("get takes a polyfill's signal, even if an earlier listener completes the future", async () => {
  const [controller, future] = [new Polyfill(), pending()];
  controller.signal.addEventListener('abort', () => future.complete(1));
  const wait = future.get({ signal: controller.signal as AbortSignal });
  controller.abort();
  await expect(wait).rejects.toMatchObject({ name: 'AbortError' });
});

test('each shows its name and state to console.log and JSON.stringify', async () => {
  const shown: string[] = [];
  const show = (it: object) => {
    shown.push(`${inspect(it).split(' ')[0]} ${JSON.stringify(it)}`);
  };
  const future = new CompletableFuture({ name: 'config' });
  future.copy();
  expect(inspect(future)).toBe(
    "CompletableFuture { name: 'config', state: 'pending', numberOfDependents: 1 }",
  );
  show(future);
  const pool = newPool();
  await pool.invoke((task) => (task.fork(String), show(task), show(pool)));
  await TaskGroup.run((group) => (group.spawn(() => show(group)), void group.spawn(String)), {
    name: 'import',
    concurrency: 1,
  });
  expect(shown).toEqual([
    'CompletableFuture {}',
    'ForkJoinTask {"workerIndex":0,"outstandingJoins":0}',
    'ForkJoinPool {"name":"crawl","parallelism":1,"activeCount":1,"queuedCount":1,"isShutdown":false}',
    expect.stringMatching(
      /^TaskGroup {"name":"import","unfinishedTasks":\d,"queueLength":1,"hasFailed":false}$/,
    ),
  ]);
});

test("each works inside Vue's reactive()", async () => {
  const { future, pool } = reactive({ future: pending<number>(), pool: newPool() });
  const doubled = future.thenApply((value) => value * 2);
  future.complete(
    await pool.invoke((task) =>
      reactive({ task })
        .task.fork(() => 2)
        .join(),
    ),
  );
  expect(await TaskGroup.run((group) => reactive({ group }).group.spawn(() => doubled))).toBe(4);
});
