import type { CompletableFuture, Executor } from 'unpark';
import { expectEqual, timePerOperation } from '../harness/measure.js';
import { type Figures, speedup, type Workload } from '../harness/workload.js';

/** Something pending, and the way to fulfil it. */
interface Source<F> {
  future: F;
  fulfil(value: number): void;
}

function promiseSource<F>(Kind: new (executor: (resolve: (value: number) => void) => void) => F): Source<F> {
  let fulfil!: (value: number) => void;
  const future = new Kind((resolve) => (fulfil = resolve));
  return { future, fulfil };
}

function futureSource(future: CompletableFuture<number>): Source<CompletableFuture<number>> {
  return { future, fulfil: (value) => future.complete(value) };
}

const increment = (value: number): number => value + 1;

/** Builds ten stages on a pending source, fulfils it, and awaits the last. */
function tenStages<F extends PromiseLike<number>>(
  source: () => Source<F>,
  stage: (input: F) => F,
): Promise<Figures> {
  const chains = 1000;
  return timePerOperation(chains, async () => {
    for (let i = 0; i < chains; i++) {
      const { future, fulfil } = source();
      let last = future;
      for (let step = 0; step < 10; step++) last = stage(last);
      fulfil(i);
      expectEqual('result', await last, i + 10);
    }
  });
}

/** Joins pending inputs, fulfils each, and awaits the values. */
function gather<F>(source: () => Source<F>, all: (inputs: F[]) => PromiseLike<number[]>): Promise<Figures> {
  const inputs = 1000;
  return timePerOperation(inputs, async () => {
    const sources = [];
    for (let i = 0; i < inputs; i++) sources.push(source());
    const joined = all(sources.map(({ future }) => future));
    sources.forEach(({ fulfil }, index) => fulfil(index));
    const values = await joined;
    expectEqual('values in place', values.filter((value, index) => value === index).length, inputs);
  });
}

const RATE = { limit: 100, interval: 100 };
const OVERLOAD_MS = 2000;

/**
 * Offers a limiter twice its rate, in futures that time out after 30 ms. `useful` is the share of the rate that went
 * to futures which succeeded, and `ns` is the time for each of those.
 */
async function overload(executorOf: (limit: Executor) => Executor): Promise<Figures> {
  const { CompletableFuture, createLimiter, sleep } = await import('unpark');
  const limit = createLimiter({ rate: RATE });
  const executor = executorOf(limit);
  const allowedPerMs = RATE.limit / RATE.interval;
  let offered = 0;
  let succeeded = 0;
  const start = performance.now();
  for (let elapsed = 0; elapsed < OVERLOAD_MS; elapsed = performance.now() - start) {
    for (; offered < 2 * allowedPerMs * elapsed; offered++) {
      CompletableFuture.supplyAsync(() => 1, { executor })
        .orTimeout(30)
        .thenRun(() => succeeded++)
        .exceptionally(() => 'timed out');
    }
    await sleep(1);
  }
  const useful = succeeded / (allowedPerMs * OVERLOAD_MS);
  const ns = (OVERLOAD_MS * 1e6) / succeeded;
  limit.clearQueue();
  return { ns, useful };
}

export const workloads: Workload[] = [
  {
    id: 'future-stages',
    title: 'A chain of ten plain stages, built, completed and awaited',
    contenders: {
      async unpark() {
        const { CompletableFuture } = await import('unpark');
        return tenStages(
          () => futureSource(new CompletableFuture()),
          (input) => input.thenApply(increment),
        );
      },
      Promise: () =>
        tenStages(
          () => promiseSource(Promise<number>),
          (input) => input.then(increment),
        ),
      async bluebird() {
        const Bluebird = (await import('bluebird')).default;
        return tenStages(
          () => promiseSource(Bluebird<number>),
          (input) => input.then(increment),
        );
      },
    },
    goals: [speedup(1.2, ['Promise']), speedup(1)],
  },
  {
    id: 'future-all',
    title: 'allOf over 1,000 pending inputs',
    contenders: {
      async unpark() {
        const { CompletableFuture } = await import('unpark');
        return gather(
          () => futureSource(new CompletableFuture()),
          (inputs) => CompletableFuture.allOf(inputs),
        );
      },
      async 'unpark, over promises'() {
        const { CompletableFuture } = await import('unpark');
        return gather(
          () => promiseSource(Promise<number>),
          (inputs) => CompletableFuture.allOf(inputs),
        );
      },
      'Promise.all': () =>
        gather(
          () => promiseSource(Promise<number>),
          (inputs) => Promise.all(inputs),
        ),
      async bluebird() {
        const Bluebird = (await import('bluebird')).default;
        return gather(
          () => promiseSource(Bluebird<number>),
          (inputs) => Bluebird.all(inputs),
        );
      },
    },
    goals: [speedup(1, ['Promise.all'])],
  },
  {
    id: 'future-overload',
    title: 'A limiter as the executor, offered twice its rate in futures with orTimeout',
    mostRounds: 3,
    contenders: {
      unpark: () => overload((limit) => limit),
      'unpark, wrapped so that it hears of no timeout': () => overload((limit) => (task) => limit(task)),
    },
    goals: [
      {
        label: 'share of the rate that does useful work',
        value: ({ unpark }) => unpark!.useful!,
        atLeast: 0.9,
      },
    ],
  },
];
