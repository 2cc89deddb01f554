// spec/limits/p-limit-oracle.spec.ts also compares the two on random programs.
import * as other from 'p-limit';
import { createLimiter, limitFunction } from '../../lib/index.js';
import { alike, delay, type Mappings } from './trial.js';

const makers = { theirs: () => other.default, ours: () => createLimiter };

export const pLimit: Mappings = {
  '`pLimit(concurrency)`': {
    ...alike((create, { submit, watch }) => {
      submit('abc', create(2));
      watch('zero', (async () => void create(0))());
    }, makers),
    both: { a: 0, b: 0, c: 100 },
    differs: { theirs: { zero: 'TypeError at 0' }, ours: { zero: 'RangeError at 0' } },
  },

  '`limit(fn, ...args)`, `map`, `activeCount`, `pendingCount`, `concurrency`': {
    ...alike(async (create, { job, note }) => {
      const limit = create(1);
      limit((name) => job(name)(), 'a');
      const mapped = limit.map(['b', 'c'], (name) => job(name)());
      note('counts', { active: limit.activeCount, pending: limit.pendingCount });
      limit.concurrency = 2;
      note('mapped', await mapped);
    }, makers),
    both: { a: 0, b: 0, c: 100, counts: { active: 1, pending: 2 }, mapped: ['b', 'c'] },
  },

  '`clearQueue()`, `rejectOnClear`': {
    ...alike((create, { watch }) => {
      for (const rejectOnClear of [false, true]) {
        const limit = create({ concurrency: 1, rejectOnClear });
        limit(delay, 100);
        watch(`rejectOnClear ${rejectOnClear}`, limit(delay, 100));
        limit.clearQueue();
      }
    }, makers),
    both: { 'rejectOnClear false': 'pending', 'rejectOnClear true': 'AbortError at 0' },
  },

  '`limitFunction(fn, options)`': {
    ...alike(
      (wrap, { submit }) =>
        submit(
          'ab',
          wrap((job: () => Promise<string>) => job(), { concurrency: 1 }),
        ),
      { theirs: () => other.limitFunction, ours: () => limitFunction },
    ),
    both: { a: 0, b: 100 },
  },
};
