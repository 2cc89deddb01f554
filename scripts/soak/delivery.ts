// Whatever carries items: one whose put succeeded arrives once, and one whose put was rejected never.
import assert from 'node:assert/strict';
import {
  type AsyncQueue,
  BlockingQueue,
  DelayQueue,
  Exchanger,
  Mutex,
  PriorityBlockingQueue,
  select,
  SynchronousQueue,
  TransferQueue,
  type WaitOptions,
} from 'unpark';
import { type Chaos, GAVE_UP } from './chaos.js';
import { crowd, repeat, type Workload } from './workload.js';

/** Tells one consumer that the round is over. Closing would end the queue's life. */
const STOP = Infinity;

interface Carrier {
  put(item: number, options?: WaitOptions): Promise<unknown>;
  take(options?: WaitOptions): Promise<number | number[]>;
  isIdle?(): boolean;
}

function delivery(chaos: Chaos, name: string, carrier: Carrier, tasksPerSide = 4): Workload {
  return {
    name,
    async run(operations) {
      const accepted = new Uint8Array(operations);
      const received = new Uint8Array(operations);
      let [nextItem, attempts, outstanding] = [0, 0, 0];
      let allReceived: (() => void) | undefined;

      async function consume(): Promise<void> {
        for (;;) {
          attempts++;
          const taken = await chaos.attempt((options) => carrier.take(options));
          if (taken === GAVE_UP) continue;
          const items = [taken].flat();
          if (items[0] === STOP) {
            // A batch may have taken the other consumers' too.
            for (const stop of items.slice(1)) await carrier.put(stop);
            return;
          }
          for (const item of items) received[item]!++;
          chaos.counts.delivered += items.length;
          if ((outstanding -= items.length) <= 0) allReceived?.();
          await chaos.work();
        }
      }

      async function produce(): Promise<void> {
        await crowd(tasksPerSide, async () => {
          while (attempts++ < operations) {
            const item = nextItem++;
            if ((await chaos.attempt((options) => carrier.put(item, options))) === GAVE_UP) continue;
            accepted[item] = 1;
            outstanding++;
            await chaos.work();
          }
        });
        // A lost item hangs here, where the watchdog reports it.
        if (outstanding > 0) await new Promise<void>((resolve) => (allReceived = resolve));
        await repeat(tasksPerSide, 1, () => carrier.put(STOP));
      }

      await Promise.all([crowd(tasksPerSide, consume), produce()]);
      const wrong = accepted.findIndex((times, item) => times !== received[item]);
      assert.equal(
        wrong,
        -1,
        `${name} accepted an item ${accepted[wrong]} times, and gave it out ${received[wrong]}`,
      );
      assert.ok(carrier.isIdle?.() ?? true, `${name} still has items or waiters`);
    },
  };
}

function isIdle(queue: AsyncQueue<number>): boolean {
  return queue.size + queue.waitingConsumers + queue.waitingProducers === 0;
}

function through(chaos: Chaos, queue: AsyncQueue<number>): Carrier {
  return {
    put: (item, options) => queue.put(item, options),
    take: (options) =>
      chaos.below(8) ? queue.take(options) : queue.takeBatch(3, { ...options, linger: chaos.below(2) }),
    isIdle: () => isIdle(queue),
  };
}

function selecting(): Carrier {
  const buffered = new BlockingQueue<number>({ capacity: 2 });
  const direct = new SynchronousQueue<number>();
  return {
    put: (item, options) => select({ a: buffered.onPut(item), b: direct.onPut(item) }, options),
    take: (options) =>
      select({ a: buffered.onTake(), b: direct.onTake() }, options).then(({ value }) => value),
    isIdle: () => isIdle(buffered) && isIdle(direct),
  };
}

/** The textbook bounded buffer. It uses `signal`, not `signalAll`, so one lost signal can hang it. */
function monitor(): Carrier {
  const mutex = new Mutex();
  const [notEmpty, notFull] = [mutex.newCondition(), mutex.newCondition()];
  const items: number[] = [];
  return {
    put: (item, options) =>
      mutex.withLock(async (guard) => {
        while (items.length === 2) await notFull.wait(guard, options);
        items.push(item);
        notEmpty.signal();
      }, options),
    take: (options) =>
      mutex.withLock(async (guard) => {
        await notEmpty.waitFor(guard, () => items.length > 0, options);
        notFull.signal();
        return items.shift()!;
      }, options),
    isIdle: () => !mutex.isLocked && items.length + notEmpty.queueLength + notFull.queueLength === 0,
  };
}

function exchanging(): Carrier {
  const exchanger = new Exchanger<number>();
  return {
    put: (item, options) => exchanger.exchange(item, options),
    take: (options) => exchanger.exchange(-1, options),
  };
}

export function deliveryWorkloads(chaos: Chaos): Workload[] {
  const transfers = new TransferQueue<number>({ capacity: 3 });
  const delays = new DelayQueue<number>({ capacity: 64 });
  return [
    delivery(chaos, 'BlockingQueue', through(chaos, new BlockingQueue({ capacity: 3 }))),
    delivery(chaos, 'SynchronousQueue', through(chaos, new SynchronousQueue())),
    delivery(
      chaos,
      'PriorityBlockingQueue',
      through(chaos, new PriorityBlockingQueue<number>({ capacity: 8 })),
    ),
    delivery(chaos, 'TransferQueue', {
      ...through(chaos, transfers),
      put: (item, options) => transfers[item !== STOP && chaos.below(2) ? 'transfer' : 'put'](item, options),
    }),
    delivery(chaos, 'DelayQueue', {
      ...through(chaos, delays),
      put: (item, options) => delays.put(item, { ...options, delay: chaos.below(3) }),
    }),
    delivery(chaos, 'select', selecting()),
    delivery(chaos, 'Condition', monitor()),
    delivery(chaos, 'Exchanger', exchanging(), 1),
  ];
}
