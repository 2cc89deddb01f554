import type { CompletableFuture, ForkJoinTask } from 'unpark';
import { expectEqual } from '../harness/measure.js';
import { abortThrough, expectFailure, nothing, type Operations, times } from './operation.js';

type Future = CompletableFuture<number>;

function chainOn(head: Future, n: number, add: (last: Future) => Future): Future {
  let last = head;
  for (let step = 0; step < n; step++) last = add(last);
  return last;
}

function untilAborted({ signal }: { signal: AbortSignal }): Promise<never> {
  return new Promise((_resolve, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
}

export const futures: Operations = {
  'CompletableFuture: length of a chain': {
    isDepth: true,
    async run({ CompletableFuture }, n) {
      const head = new CompletableFuture<number>();
      const tail = chainOn(head, n, (last) => last.handle((value) => value! + 1));
      head.complete(0);
      expectEqual('result', await tail, n);
    },
  },
  'CompletableFuture: length of a chain, cancelled upstream': {
    isDepth: true,
    async run({ CompletableFuture }, n) {
      const head = new CompletableFuture<number>();
      chainOn(head, n, (last) => last.copy()).cancel({ upstream: true });
      expectEqual('state', head.state, 'cancelled');
    },
  },
  'CompletableFuture: depth of thenCompose': {
    isDepth: true,
    async run({ CompletableFuture: { completedFuture } }, n) {
      const count = (from: number): Future =>
        completedFuture(from).thenCompose((value) => (value < n ? count(value + 1) : value));
      expectEqual('result', await count(0), n);
    },
  },
  'CompletableFuture: depth of an abort through suppliers': {
    n: 300,
    isDepth: true,
    run: ({ CompletableFuture }, n) =>
      abortThrough(n, (inner, signal) => CompletableFuture.supplyAsync(inner, { signal })),
  },
  'CompletableFuture: dependents, of which half leave': {
    async run({ CompletableFuture }, n) {
      const source = new CompletableFuture<number>();
      const copies = times(n, () => source.copy());
      times(n / 2, (index) => copies[2 * index]!.complete(0));
      source.complete(1);
      expectEqual('result', await copies[n - 1], 1);
    },
  },
  'CompletableFuture: inputs of allOf and anyOf': {
    async run({ CompletableFuture }, n) {
      const inputs = times(n, () => new CompletableFuture<number>());
      const [all, any] = [CompletableFuture.allOf(inputs), CompletableFuture.anyOf(inputs)];
      inputs.forEach((input, index) => input.complete(index));
      expectEqual('values', (await all).length + (await any), n);
    },
  },
  'TaskGroup: children under a concurrency': {
    n: 500,
    run: ({ TaskGroup }, n) =>
      TaskGroup.run((group) => void times(n, () => group.spawn(nothing)), { concurrency: 8 }),
  },
  'TaskGroup: children that each return the next stage of one chain': {
    n: 500,
    run({ CompletableFuture, TaskGroup }, n) {
      const head = new CompletableFuture<number>();
      let last = head;
      return TaskGroup.run((group) => {
        times(n, () => group.spawn(() => (last = last.copy())));
        group.spawn(() => head.complete(1));
      });
    },
  },
  'TaskGroup: children that return one shared allOf of as many futures': {
    n: 300,
    run({ CompletableFuture, TaskGroup }, n) {
      const inputs = times(n, () => new CompletableFuture<number>());
      const shared = CompletableFuture.allOf(inputs);
      return TaskGroup.run((group) => {
        times(n, () => group.spawn(() => shared));
        group.spawn(() => inputs.forEach((input, index) => input.complete(index)));
      });
    },
  },
  "TaskGroup: children that depend on the first one's work, cancelled in turn": {
    n: 300,
    run: ({ CompletableFuture, TaskGroup }, n) =>
      TaskGroup.run(async (group) => {
        let shared: CompletableFuture<never> | undefined;
        const dependOnShared = (): CompletableFuture<never> => {
          shared ??= CompletableFuture.supplyAsync(untilAborted);
          return shared.copy();
        };
        const children = times(n, () => group.spawn(dependOnShared));
        await group.spawn(nothing);
        for (const child of children) {
          child.cancel();
          await Promise.resolve();
        }
      }),
  },
  "TaskGroup: length of a child's chain of async stages, spared for a future outside": {
    n: 500,
    isDepth: true,
    run: ({ CompletableFuture, TaskGroup }, n) =>
      TaskGroup.run(async (group) => {
        const head = new CompletableFuture<number>();
        let tail = head;
        const child = group.spawn(() => {
          tail = chainOn(head, n, (last) => last.thenApplyAsync((value) => value + 1));
          return tail;
        });
        await group.spawn(nothing);
        const outside = tail.copy();
        child.cancel();
        head.complete(0);
        expectEqual('result', await outside, n);
      }),
  },
  "TaskGroup: length of a child's chain that loses a race": {
    isDepth: true,
    run: ({ CompletableFuture, TaskGroup }, n) =>
      TaskGroup.run(() => {
        const hung = CompletableFuture.supplyAsync<number>(untilAborted);
        return CompletableFuture.anyOf([chainOn(hung, n, (last) => last.copy()), Promise.resolve(0)]);
      }),
  },
  'TaskGroup: depth of an abort through groups': {
    n: 200,
    isDepth: true,
    run: ({ TaskGroup }, n) => abortThrough(n, (inner, signal) => TaskGroup.run(inner, { signal })),
  },
  'ForkJoinPool: workers': {
    // Both sizes stay short of the step that `PAST_THE_NURSERY` describes. A scan of the workers shows here already.
    n: 300,
    async run({ ForkJoinPool }, n) {
      const pool = new ForkJoinPool({ parallelism: n });
      await pool.invoke((task) => task.invokeAll(times(n, () => nothing)));
      await Promise.all(times(n, () => pool.invoke(nothing)));
    },
  },
  'ForkJoinPool: depth of joins, aborted': {
    n: 500,
    isDepth: true,
    async run({ ForkJoinPool }, n) {
      const pool = new ForkJoinPool({ parallelism: 2 });
      const controller = new AbortController();
      const descend =
        (left: number) =>
        (task: ForkJoinTask): unknown =>
          left ? task.fork(descend(left - 1)).join() : controller.abort('stop');
      await expectFailure(pool.invoke(descend(n), { signal: controller.signal }), 'stop');
      await pool.awaitQuiescence();
    },
  },
  'ForkJoinPool: length of a chain of forks that nobody joins': {
    n: 1000,
    isDepth: true,
    async run({ ForkJoinPool }, n) {
      const pool = new ForkJoinPool({ parallelism: 2 });
      const relay =
        (left: number) =>
        (task: ForkJoinTask): unknown =>
          left && task.fork(relay(left - 1));
      await pool.invoke(relay(n));
      await pool.awaitQuiescence();
    },
  },
};
