import theirMap, { pMapIterable } from 'p-map';
import { createLimiter } from '../../lib/index.js';
import { alike, delay, fromPage, type Mappings } from './trial.js';

type Stream = (items: any[], fn: (item: any, index: number) => Promise<unknown>) => AsyncIterable<unknown>;

const mappers = {
  theirs: () => theirMap,
  ours: () => fromPage(['mapAll'], { createLimiter }).mapAll as typeof theirMap,
};
const failAfter = (ms: number) => delay(ms).then(() => Promise.reject(new RangeError()));

async function collect(results: AsyncIterable<unknown>, into: unknown[] = []) {
  for await (const result of results) into.push(result);
  return into;
}

export const pMap: Mappings = {
  '`pMap(items, fn, { concurrency })`': {
    ...alike(async (map, trial) => {
      // One item in 50 is slow. An ordered stream would wait behind each of them.
      const times = Array.from({ length: 200 }, (_, index) => (index % 50 === 0 ? 2000 : 100));
      const indexes = await map(times, (ms, index) => delay(ms).then(() => index), { concurrency: 10 });
      trial.note('ended', trial.time);
      trial.note('is in order', indexes.join() === [...times.keys()].join());
      trial.note(
        'promised items',
        await map([Promise.resolve(1), 2], async (n) => n + 1, { concurrency: 1 }),
      );
    }, mappers),
    both: { ended: 3800, 'is in order': true, 'promised items': [2, 3] },
  },

  'A call that fails, or an abort of `signal`': {
    ...alike(async (map, { job, watch }) => {
      const call = (fn: () => Promise<unknown>) => fn();
      watch('failed', map([job('a', 300), () => failAfter(100), job('b')], call, { concurrency: 2 }));
      const controller = new AbortController();
      watch('aborted', map([job('x', 300), job('y')], call, { concurrency: 1, signal: controller.signal }));
      await delay(100);
      controller.abort();
    }, mappers),
    both: { a: 0, x: 0 },
    differs: {
      theirs: { failed: 'RangeError at 100', aborted: 'AbortError at 100' },
      ours: { failed: 'RangeError at 300', aborted: 'AbortError at 300' },
    },
  },

  '`stopOnError: false`': {
    theirs({ job, watch }) {
      const items = [() => failAfter(100), job('a')];
      watch(
        'all',
        theirMap(items, (fn) => fn(), { concurrency: 1, stopOnError: false }),
      );
    },
    ours({ job, watch }) {
      const limit = createLimiter(1);
      watch(
        'all',
        Promise.allSettled([() => failAfter(100), job('a')].map((item) => limit((fn) => fn(), item))),
      );
    },
    both: { a: 100 },
    differs: { theirs: { all: 'AggregateError at 200' }, ours: { all: 'fulfilled at 200' } },
  },

  '`pMapIterable(items, fn, { concurrency })`': {
    ...alike<Stream>(
      async (stream, { job, note }) => {
        const beforeFailure: unknown[] = [];
        const failing = stream([() => delay(300).then(() => 'slow'), () => failAfter(100)], (fn) => fn());
        collect(failing, beforeFailure).catch(() => note('before the failure', beforeFailure));

        const items = [Promise.resolve('a'), 'b', 'c'];
        note('results', await collect(stream(items, (name, index) => job(name, index === 0 ? 500 : 100)())));
      },
      {
        theirs: () => (items, fn) => pMapIterable(items, fn, { concurrency: 2 }),
        ours: () => (items, fn) =>
          createLimiter(2).stream(items, async (item, { index }) => fn(await item, index)),
      },
    ),
    both: { a: 0, b: 0, results: ['a', 'b', 'c'] },
    differs: {
      theirs: { c: 500, 'before the failure': ['slow'] },
      ours: { c: 100, 'before the failure': [] },
    },
  },

  '`preserveOrder: false`': {
    ...alike<Stream>(
      async (stream, { note }) =>
        note('results', await collect(stream([300, 100, 100], (ms) => delay(ms).then(() => ms)))),
      {
        theirs: () => (items, fn) => pMapIterable(items, fn, { concurrency: 2, preserveOrder: false }),
        ours: () => (items, fn) =>
          createLimiter(2).stream(items, (item, { index }) => fn(item, index), { ordered: false }),
      },
    ),
    both: { results: [100, 100, 300] },
  },
};
