import PQueue from 'p-queue';
import { CancellationError, CompletableFuture, createLimiter } from '../../lib/index.js';
import { alike, delay, fromPage, type Mappings, nothing } from './trial.js';

type Add = (
  job: () => Promise<unknown>,
  options?: { priority?: number; signal?: AbortSignal },
) => Promise<unknown>;

function addTo(options: ConstructorParameters<typeof PQueue>[0]): Add {
  const queue = new PQueue(options);
  return (job, callOptions) => queue.add(job, callOptions);
}

const twoASecond = (): Add => createLimiter({ rate: { limit: 2, interval: 1000 } }).run;
const oneAtATime = { theirs: () => addTo({ concurrency: 1 }), ours: (): Add => createLimiter(1).run };

export const pQueue: Mappings = {
  '`new PQueue({ concurrency })`': {
    theirs({ submit }) {
      submit('abc', addTo({ concurrency: 2 }));
      submit('xy', addTo({}));
    },
    ours({ submit }) {
      submit('abc', createLimiter({ concurrency: 2 }));
      submit('xy', createLimiter({ concurrency: Infinity }));
    },
    both: { a: 0, b: 0, c: 100, x: 0, y: 0 },
  },

  '`intervalCap`, `interval`': {
    theirs: ({ aroundAnEdge }) => aroundAnEdge(addTo({ intervalCap: 2, interval: 1000 })),
    ours: ({ aroundAnEdge }) => aroundAnEdge(twoASecond()),
    both: { a: 0, b: 900, c: 1100 },
    differs: { theirs: { d: 1100 }, ours: { d: 1900 } },
  },

  '`intervalCap`, `interval`, `strict: true`': {
    theirs: ({ aroundAnEdge }) => aroundAnEdge(addTo({ intervalCap: 2, interval: 1000, strict: true })),
    ours: ({ aroundAnEdge }) => aroundAnEdge(twoASecond()),
    both: { a: 0, b: 900, c: 1100, d: 1900 },
  },

  '`interval: 0`': {
    theirs: ({ submit }) => submit('abc', addTo({ concurrency: 2, intervalCap: 1, interval: 0 })),
    ours: ({ submit }) => submit('abc', createLimiter({ concurrency: 2 })),
    both: { a: 0, b: 0, c: 100 },
  },

  '`autoStart: false`': {
    async theirs({ job }) {
      const queue = new PQueue({ autoStart: false });
      queue.add(job('a'));
      await delay(100);
      queue.start();
    },
    async ours({ job }) {
      const limit = createLimiter(Infinity);
      limit.pause();
      limit(job('a'));
      await delay(100);
      limit.resume();
    },
    both: { a: 100 },
  },

  '`timeout`': {
    ...alike<Add>(
      (add, { job, watch }) => {
        watch('slow', add(job('a', 500)));
        watch('next', add(job('b')).then(nothing));
      },
      {
        theirs: () => addTo({ concurrency: 1, timeout: 200 }),
        ours: () => createLimiter({ concurrency: 1, defaults: { holdTimeout: 200 } }).run,
      },
    ),
    both: { a: 0, slow: 'TimeoutError at 200' },
    differs: { theirs: { b: 200, next: 'fulfilled at 300' }, ours: { b: 500, next: 'fulfilled at 600' } },
  },

  '`timeout`, for a task that can hang': {
    ...alike<Add>(
      (add, { job, watch }) => {
        watch('hung', add(job('a', Infinity)));
        watch(
          'fails late',
          add(() => delay(500).then(() => Promise.reject(new RangeError()))),
        );
        add(job('b'));
      },
      {
        theirs: () => addTo({ concurrency: 1, timeout: 200 }),
        ours() {
          const { runOrAbandon } = fromPage(['runOrAbandon'], { limit: createLimiter(1), CompletableFuture });
          return (job) => runOrAbandon!(job, 200);
        },
      },
    ),
    both: { a: 0, hung: 'TimeoutError at 200', 'fails late': 'TimeoutError at 400', b: 400 },
  },

  '`queue.add(fn, { priority })`': {
    ...alike<Add>((add, { job, note, facts }) => {
      add(job('a'));
      note('started within the call', 'a' in facts);
      add(job('b'));
      add(job('c'), { priority: 1 });
    }, oneAtATime),
    both: { a: 0, c: 100, b: 200 },
    differs: { theirs: { 'started within the call': true }, ours: { 'started within the call': false } },
  },

  '`queue.add(fn, { signal })`': {
    ...alike<Add>(async (add, { job, watch }) => {
      const controller = new AbortController();
      watch('running', add(job('a', 300), { signal: controller.signal }));
      watch('queued', add(job('b'), { signal: controller.signal }));
      await delay(100);
      controller.abort();
    }, oneAtATime),
    both: { a: 0, queued: 'AbortError at 100' },
    differs: { theirs: { running: 'AbortError at 100' }, ours: { running: 'fulfilled at 300' } },
  },

  '`queue.addAll(fns)`': {
    theirs: async ({ job, note }) =>
      note('results', await new PQueue({ concurrency: 1 }).addAll([job('a'), job('b')])),
    ours: async ({ job, note }) =>
      note('results', await createLimiter(1).map([job('a'), job('b')], (fn) => fn())),
    both: { a: 0, b: 100, results: ['a', 'b'] },
  },

  '`size`, `pending`, `concurrency`': {
    theirs({ submit, note }) {
      const queue = new PQueue({ concurrency: 1 });
      submit('abc', (job) => queue.add(job));
      note('counts', { waiting: queue.size, running: queue.pending });
      queue.concurrency = 2;
    },
    ours({ submit, note }) {
      const limit = createLimiter(1);
      submit('abc', limit);
      note('counts', { waiting: limit.pendingCount, running: limit.activeCount });
      limit.concurrency = 2;
    },
    both: { a: 0, b: 0, c: 100, counts: { waiting: 2, running: 1 } },
  },

  '`pause()`, `start()`, `isPaused`': {
    async theirs({ submit, note }) {
      const queue = new PQueue({ concurrency: 1 });
      submit('ab', (job) => queue.add(job));
      queue.pause();
      await delay(300);
      note('isPaused', queue.isPaused);
      queue.start();
    },
    async ours({ submit, note }) {
      const limit = createLimiter(1);
      submit('ab', limit);
      limit.pause();
      await delay(300);
      note('isPaused', limit.isPaused);
      limit.resume();
    },
    both: { a: 0, b: 300, isPaused: true },
  },

  '`clear()`': {
    theirs({ job, watch }) {
      const queue = new PQueue({ concurrency: 1 });
      queue.add(job('a'));
      watch('removed', queue.add(job('b')));
      queue.clear();
    },
    ours({ job, watch }) {
      const limit = createLimiter(1);
      limit.run(job('a'));
      watch('removed', limit.run(job('b')), CancellationError);
      limit.cancelWaiters();
    },
    both: { a: 0 },
    differs: { theirs: { removed: 'pending' }, ours: { removed: 'rejected at 0' } },
  },

  '`onIdle()`, `onEmpty()`, `onSizeLessThan(n)`': {
    theirs({ watch }) {
      const queue = new PQueue({ concurrency: 1 });
      for (let task = 0; task < 4; task++) queue.add(() => delay(100));
      watch('idle', queue.onIdle());
      watch('empty', queue.onEmpty());
      watch('below 2', queue.onSizeLessThan(2));
    },
    ours({ watch }) {
      const limit = createLimiter(1);
      for (let task = 0; task < 4; task++) limit(delay, 100);
      watch('idle', limit.whenIdle());
      watch('empty', limit.whenPendingBelow(1));
      watch('below 2', limit.whenPendingBelow(2));
    },
    both: { 'below 2': 'fulfilled at 200', idle: 'fulfilled at 400' },
    differs: { theirs: { empty: 'fulfilled at 400' }, ours: { empty: 'fulfilled at 300' } },
  },

  '`pause()`, then `onPendingZero()`': {
    theirs({ submit, watch }) {
      const queue = new PQueue({ concurrency: 1 });
      submit('ab', (job) => queue.add(job));
      queue.pause();
      watch('none running', queue.onPendingZero());
    },
    ours({ submit, watch }) {
      const limit = createLimiter(1);
      submit('ab', limit);
      limit.pause();
      watch('none running', limit.whenActiveBelow(1));
    },
    both: { a: 0, 'none running': 'fulfilled at 100' },
  },
};
