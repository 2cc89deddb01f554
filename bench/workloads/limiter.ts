import { expectEqual, timePerOperation } from '../harness/measure.js';
import { type Figures, speedup, type Workload } from '../harness/workload.js';

const CAP = 10;

type Task = () => Promise<number>;
type Submit = (task: Task) => Promise<number>;

const limiters: Record<string, () => Promise<Submit>> = {
  unpark: async () => (await import('unpark')).createLimiter(CAP),
  'p-limit': async () => (await import('p-limit')).default(CAP),
  async 'p-queue'() {
    const queue = new (await import('p-queue')).default({ concurrency: CAP });
    return (task) => queue.add(task);
  },
  async fastq() {
    const queue = (await import('fastq')).default.promise((task: Task) => task(), CAP);
    return (task) => queue.push(task);
  },
  async '@henrygd/queue'() {
    const queue = (await import('@henrygd/queue')).newQueue(CAP);
    return (task) => queue.add(task);
  },
};

/** Submits `size` tasks at once, each with one await inside, and checks their results and the cap. */
function batch(submit: Submit, size: number, expectedPeak: number): Promise<Figures> {
  let running = 0;
  let peak = 0;
  let started = 0;
  const task: Task = async () => {
    const turn = started++;
    if (++running > peak) peak = running;
    await undefined;
    running--;
    return turn;
  };
  return timePerOperation(size, async () => {
    peak = started = 0;
    const pending: Promise<number>[] = [];
    for (let i = 0; i < size; i++) pending.push(submit(task));
    const turns = await Promise.all(pending);
    expectEqual(
      'first task out of turn',
      turns.findIndex((turn, i) => turn !== i),
      -1,
    );
    expectEqual('most tasks at once', peak, expectedPeak);
  });
}

function onEveryLimiter(size: number): Workload['contenders'] {
  const contenders = Object.entries(limiters).map(([name, load]) => [
    name,
    async () => batch(await load(), size, CAP),
  ]);
  return { ...Object.fromEntries(contenders), floor: () => batch(async (task) => await task(), size, size) };
}

export const workloads: Workload[] = [
  {
    id: 'limiter-batches',
    title: 'Limiter at cap 10: batches of 1,000',
    contenders: onEveryLimiter(1000),
    goals: [speedup(0.85), speedup(1.7, ['p-limit'])],
  },
  {
    id: 'limiter-crowd',
    title: 'Limiter at cap 10: 100,000 at once',
    contenders: onEveryLimiter(100_000),
    goals: [speedup(0.9), speedup(1.7, ['p-limit'])],
  },
];
