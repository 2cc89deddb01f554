import { expectEqual, liveHeap, timeGrowth, timePerOperation } from '../harness/measure.js';
import { type Figures, ourFigure, speedup, type Workload } from '../harness/workload.js';

const ITEMS = 10_000;

/** Each process makes one kind of these, so its two functions are inlined at their call sites. */
interface Pipe<Received> {
  put(item: number): unknown;
  take(): Promise<Received>;
  itemOf(received: Received): unknown;
}

/** One producer and one consumer, which checks that every item arrives in its turn. */
function pump<Received>(pipe: Pipe<Received>): Promise<Figures> {
  const produce = async (): Promise<void> => {
    for (let item = 0; item < ITEMS; item++) await pipe.put(item);
  };
  const consume = async (): Promise<void> => {
    for (let item = 0; item < ITEMS; item++) expectEqual('item', pipe.itemOf(await pipe.take()), item);
  };
  return timePerOperation(ITEMS, () => Promise.all([produce(), consume()]));
}

function pumpQueue(queue: import('unpark').AsyncQueue<number>): Promise<Figures> {
  return pump({ put: (item) => queue.put(item), take: () => queue.take(), itemOf: (item) => item });
}

/** The same two awaits an item, with nothing between them. */
function pumpNothing(): Promise<Figures> {
  let taken = 0;
  return pump({ put() {}, take: () => Promise.resolve(taken++ % ITEMS), itemOf: (item) => item });
}

/** Its `push` resolves on receipt. Its limit is no capacity: past that it drops items. */
async function pumpQueueable(): Promise<Figures> {
  const channel = new (await import('queueable')).Channel<number>();
  return pump({
    put: (item) => channel.push(item),
    take: () => channel.next(),
    itemOf: ({ value }) => value,
  });
}

function pumpWebStream(capacity: number): Promise<Figures> {
  const { readable, writable } = new TransformStream<number, number>({}, {}, { highWaterMark: capacity });
  const [writer, reader] = [writable.getWriter(), readable.getReader()];
  return pump({ put: (item) => writer.write(item), take: () => reader.read(), itemOf: ({ value }) => value });
}

/** A source that is pulled has no `put` to wait on, but it is the quickest way through a web stream. */
function pullWebStream(capacity: number): Promise<Figures> {
  let next = 0;
  const pull = (controller: ReadableStreamDefaultController<number>): void => {
    while (controller.desiredSize! > 0) controller.enqueue(next++ % ITEMS);
  };
  const reader = new ReadableStream<number>({ pull }, { highWaterMark: capacity }).getReader();
  return timePerOperation(ITEMS, async () => {
    for (let item = 0; item < ITEMS; item++) expectEqual('item', (await reader.read()).value, item);
  });
}

/** Both sides are fibers, as effect is meant to be used: a promise for each call would be far slower. */
async function pumpEffect(capacity: number): Promise<Figures> {
  const { Effect, Queue } = await import('effect');
  const queue = Effect.runSync(Queue.bounded<number>(capacity));
  const produce = Effect.gen(function* () {
    for (let item = 0; item < ITEMS; item++) yield* Queue.offer(queue, item);
  });
  const consume = Effect.gen(function* () {
    for (let item = 0; item < ITEMS; item++) expectEqual('item', yield* Queue.take(queue), item);
  });
  return timePerOperation(ITEMS, () => Effect.runPromise(Effect.all([produce, consume], { concurrency: 2 })));
}

/** The numbers below `size`, in an order that is far from sorted. The factor is prime to both sizes. */
function scattered(index: number, size: number): number {
  return (index * 618_041) % size;
}

async function sortByPriority(): Promise<Figures> {
  const queue = new (await import('unpark')).PriorityBlockingQueue<number>();
  return timeGrowth(100_000, 1_000_000, async (size) => {
    for (let index = 0; index < size; index++) queue.offer(scattered(index, size));
    for (let item = 0; item < size; item++) expectEqual('item', queue.poll(), item);
  });
}

/** The items are overdue, by whole hours, so that no waiting is timed and their order is certain. */
async function sortByDelay(): Promise<Figures> {
  const queue = new (await import('unpark')).DelayQueue<number>();
  return timeGrowth(100_000, 1_000_000, async (size) => {
    for (let index = 0; index < size; index++) {
      const item = scattered(index, size);
      queue.offer(item, { delay: (item - size) * 3_600_000 });
    }
    for (let item = 0; item < size; item++) expectEqual('item', queue.poll(), item);
  });
}

async function burst(): Promise<Figures> {
  const size = 5_000_000;
  const queue = new (await import('unpark')).BlockingQueue<number>();
  const fill = (): void => {
    for (let item = 0; item < size; item++) queue.offer(item);
  };
  const empty = (): void => {
    for (let item = 0; item < size; item++) expectEqual('item', queue.poll(), item);
  };
  const before = liveHeap();
  const megabytes = (): number => (liveHeap() - before) / 2 ** 20;
  fill();
  const peakMB = megabytes();
  empty();
  const keptMB = megabytes();
  return { ...(await timePerOperation(size, async () => (fill(), empty()))), peakMB, keptMB };
}

/** Ten times the items would cost 10 times as much each at O(n), and 1.2 times plus cache misses at O(log n). */
const logarithmic = ourFigure('growth', 'cost of an item at 1,000,000, × that at 100,000', 3);

export const workloads: Workload[] = [
  {
    id: 'queue-buffered',
    title: 'One producer and one consumer, capacity 64',
    contenders: {
      unpark: async () => pumpQueue(new (await import('unpark')).BlockingQueue({ capacity: 64 })),
      'web streams': () => pumpWebStream(64),
      'web streams, pulled': () => pullWebStream(64),
      effect: () => pumpEffect(64),
      floor: pumpNothing,
    },
    goals: [speedup(5, ['web streams', 'effect']), speedup(1)],
  },
  {
    id: 'queue-rendezvous',
    title: 'One producer and one consumer, at a rendezvous',
    contenders: {
      unpark: async () => pumpQueue(new (await import('unpark')).SynchronousQueue()),
      queueable: pumpQueueable,
      floor: pumpNothing,
    },
    goals: [speedup(1)],
  },
  {
    id: 'queue-priority',
    title: 'PriorityBlockingQueue: 1,000,000 items in and out',
    contenders: { unpark: sortByPriority },
    goals: [logarithmic],
  },
  {
    id: 'queue-delay',
    title: 'DelayQueue: 1,000,000 items in and out',
    contenders: { unpark: sortByDelay },
    goals: [logarithmic],
  },
  {
    id: 'queue-burst',
    title: 'BlockingQueue: a burst of 5,000,000 items',
    contenders: { unpark: burst },
    goals: [ourFigure('keptMB', 'MB kept afterwards', 1)],
  },
];
