import throttleWith from 'p-throttle';
import { createLimiter } from '../../lib/index.js';
import { alike, delay, type Mappings } from './trial.js';

type Wrap = (fn: (...args: any[]) => unknown) => (...args: any[]) => any;

const rate = { limit: 2, interval: 1000 };
const call = (job: () => Promise<string>) => job();

export const pThrottle: Mappings = {
  '`throttle = pThrottle({ limit, interval })`': {
    theirs: ({ aroundAnEdge }) => aroundAnEdge(throttleWith(rate)(call)),
    ours: ({ aroundAnEdge }) => aroundAnEdge(createLimiter({ rate }).wrap(call)),
    both: { a: 0, b: 900, c: 1100 },
    differs: { theirs: { d: 1100 }, ours: { d: 1900 } },
  },

  '`strict: true`': {
    theirs: ({ submit }) => submit('abcd', throttleWith({ ...rate, strict: true })(call)),
    ours: ({ submit }) => submit('abcd', createLimiter({ rate }).wrap(call)),
    both: { a: 0, b: 0, c: 1000 },
    differs: { theirs: { d: 1500 }, ours: { d: 1000 } },
  },

  '`throttle(fn)`, for one function or several': {
    ...alike<Wrap>(
      (wrap, { job, submit }) => {
        submit('ab', wrap(call));
        const method = wrap(function (this: { name: string }) {
          return job(this.name)();
        });
        method.call({ name: 'c' });
      },
      { theirs: () => throttleWith(rate), ours: () => createLimiter({ rate }).wrap },
    ),
    both: { a: 0, b: 0, c: 1000 },
  },

  '`weight: (...args) => n`': {
    ...alike<Wrap>(
      (wrap, { job, watch }) => {
        const throttled = wrap(call);
        throttled(job('a'), 2);
        throttled(job('b'), 1);
        watch(
          'a fraction',
          throttled(async () => {}, 0.5),
        );
      },
      {
        theirs: () => throttleWith({ ...rate, weight: (_job: unknown, n: number) => n }),
        ours: () => (fn) => createLimiter({ rate }).wrap(fn, (_job, n) => ({ cost: n })),
      },
    ),
    both: { a: 0, b: 1000 },
    differs: { theirs: { 'a fraction': 'fulfilled at 1000' }, ours: { 'a fraction': 'RangeError at 0' } },
  },

  '`signal`': {
    ...alike<(signal: AbortSignal) => ReturnType<Wrap>>(
      async (create, { job, submit, watch }) => {
        const controller = new AbortController();
        const throttled = create(controller.signal);
        submit('ab', throttled, 300);
        watch('queued', throttled(job('c')));
        await delay(100);
        controller.abort();
        watch(
          'later',
          throttled(async () => {}),
        );
      },
      {
        theirs: () => (signal) => throttleWith({ ...rate, signal })(call),
        ours: () => (signal) => createLimiter({ rate }).wrap(call, { signal }),
      },
    ),
    both: { a: 0, b: 0, queued: 'AbortError at 100' },
    differs: { theirs: { later: 'fulfilled at 100' }, ours: { later: 'AbortError at 100' } },
  },

  '`queueSize`': {
    theirs({ submit, note }) {
      const throttled = throttleWith(rate)(call);
      submit('abc', throttled);
      note('waiting', throttled.queueSize);
    },
    ours({ submit, note }) {
      const limiter = createLimiter({ rate });
      submit('abc', limiter.wrap(call));
      note('waiting', limiter.pendingCount);
    },
    both: { a: 0, b: 0, c: 1000, waiting: 1 },
  },
};
