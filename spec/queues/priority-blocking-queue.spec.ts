import { describe, expect, it } from '@jest/globals';
import fc from 'fast-check';
import { PriorityBlockingQueue } from '../../lib/queues/index.js';
import { flush, track } from '../support/async.js';
import { failed, fulfilled, outcomeOf, rejected } from './support.js';

describe('without compare', () => {
  it.each<[unknown[], unknown[]]>([
    [
      [10, 9, Infinity, -1],
      [-1, 9, 10, Infinity],
    ],
    [
      [10n, 9.5, 9n, 9, 10],
      [9n, 9, 9.5, 10n, 10],
    ],
    [
      ['b', '9', '', '10'],
      ['', '10', '9', 'b'],
    ],
    [
      [new Date(10), new Date(0), new Date(9)],
      [new Date(0), new Date(9), new Date(10)],
    ],
  ])('orders %p', (items, sorted) => {
    const queue = new PriorityBlockingQueue({ items });
    expect([queue.peek(), queue.toArray(), queue.drain()]).toEqual([sorted[0], sorted, sorted]);
  });

  it.each([[{}], [[1]], [null], [true], [NaN], [new Date(NaN)], [Symbol()]])(
    'refuses %p, even as the only item and with a consumer waiting',
    (item) => {
      const queue = new PriorityBlockingQueue();
      void queue.take();
      expect(() => queue.offer(item)).toThrow(
        'item must be a number, bigint, string or Date unless compare is given, got ',
      );
      expect([queue.size, queue.waitingConsumers]).toEqual([0, 1]);
    },
  );

  it.each([
    [1, 'x', 'item must be a number like the others, got "x"'],
    ['', 1n, 'item must be a string like the others, got 1'],
    [new Date(0), 1, 'item must be a Date like the others, got 1'],
  ])('does not mix %p with %p', async (first, second, message) => {
    const queue = new PriorityBlockingQueue<unknown>({ items: [first] });
    expect(await outcomeOf(queue.put(second))).toEqual(failed('TypeError', message));
    expect([queue.drain(), queue.offer(second)]).toEqual([[first], true]);
  });
});

describe('with compare', () => {
  it('refuses one that is no function, or returns no number', () => {
    expect(() => new PriorityBlockingQueue({ compare: null as any })).toThrow(
      'compare must be a function, got null',
    );
    const queue = new PriorityBlockingQueue({ compare: (a, b) => (a > b) as any, items: [1] });
    expect(() => queue.offer(2)).toThrow('the result of compare must be a number, got true');
    expect(queue.drain()).toEqual([1]);
  });

  it('takes NaN for a tie, as in Infinity - Infinity', () => {
    const items = [...'abcde'];
    expect(new PriorityBlockingQueue({ compare: () => NaN, items }).drain()).toEqual(items);
  });

  it('admits waiting producers in order of arrival, not of rank', () => {
    const queue = new PriorityBlockingQueue({ capacity: 2, items: [5, 6] });
    for (const item of [9, 1]) void queue.put(item);
    expect([queue.poll(), queue.poll(), queue.poll(), queue.poll()]).toEqual([5, 6, 1, 9]);
  });

  it('compares O(log n) times an item', () => {
    let comparisons = 0;
    const items = Array.from({ length: 1024 }, (_, index) => (index * 389) % 1024);
    const queue = new PriorityBlockingQueue({ items, compare: (a, b) => (comparisons++, a - b) });
    expect(queue.drain()).toEqual(items.toSorted((a, b) => a - b));
    expect(comparisons).toBeLessThan(1024 * 2 * Math.log2(1024));
  });
});

describe('a comparator that throws', () => {
  /** A queue whose comparator throws whenever `fails` says so. */
  const fragile = (items: number[], fails: (a: number, b: number) => boolean, capacity?: number) => {
    const compare = (a: number, b: number) => {
      if (fails(a, b)) throw 'cannot compare';
      return Math.floor(a) - Math.floor(b);
    };
    return new PriorityBlockingQueue({ items, compare, capacity });
  };

  it('fails each call that needs it, and loses nothing', async () => {
    let isBroken = false;
    const queue = fragile([4, 2, 3, 1], () => isBroken);
    isBroken = true;
    const calls = [queue.put(0), queue.take(), queue.takeBatch(2), queue.values().next()].map(track);
    await flush();
    expect(calls).toEqual(new Array(4).fill(rejected('cannot compare')));
    expect([queue.size, queue.peek(), queue.includes(3)]).toEqual([4, 1, true]);
    isBroken = false;
    expect(queue.drain()).toEqual([1, 2, 3, 4]);
  });

  it('fails the waiting producer whose item it is, not the consumer that made room', async () => {
    const queue = fragile([1, 2], (a, b) => a === 13 || b === 13, 2);
    const puts = [track(queue.put(13)), track(queue.put(3))];
    expect([await outcomeOf(queue.take()), puts]).toEqual([
      fulfilled(1),
      [rejected('cannot compare'), fulfilled()],
    ]);
    expect(queue.drain()).toEqual([2, 3]);
  });

  it('ends a lingering batch with the items that it has', async () => {
    const queue = fragile([1, 2, 3], (a, b) => a + b === 11, 3);
    for (const item of [4, 5, 6]) void queue.put(item);
    const batch = await outcomeOf(queue.takeBatch(9, { linger: 1000 }));
    expect([batch, queue.size, queue.waitingConsumers]).toEqual([fulfilled([1, 2, 3]), 3, 0]);
  });

  it('leaves a stable sorted list as it was, at whichever comparison it throws', () => {
    const op = fc.constantFrom('offer', 'offer', 'offer', 'poll', 'drain', 'remove');
    const step = fc.tuple(op, fc.nat(5), fc.nat(30));
    fc.assert(
      fc.property(fc.array(step, { maxLength: 120, size: 'max' }), (steps) => {
        let fuse = Infinity;
        const queue = fragile([], () => fuse-- === 0);
        let list: number[] = [];
        for (const [serial, [op, size, comparisons]] of steps.entries()) {
          // The fraction tells equals apart.
          const item = op === 'offer' ? size + serial / 1000 : list[(size * serial) % list.length]!;
          fuse = comparisons;
          try {
            const result = op === 'drain' ? queue.drain(size) : queue[op](item);
            if (op === 'offer') list = [...list, item].sort((a, b) => a - b);
            else if (op === 'remove') list = list.filter((other) => other !== item);
            else if (result !== undefined)
              expect([result].flat()).toEqual(list.splice(0, op === 'poll' ? 1 : size));
          } catch (error) {
            if (error !== 'cannot compare') throw error;
          }
          fuse = Infinity;
        }
        expect([queue.toArray(), queue.drain()]).toEqual([list, list]);
      }),
      { seed: 166, numRuns: 150 },
    );
  });
});

it('keeps equal Dates first in, first out', () => {
  const items = Array.from({ length: 20 }, () => new Date(0));
  const drained = new PriorityBlockingQueue({ items }).drain();
  expect(drained.map((date) => items.indexOf(date))).toEqual([...items.keys()]);
});
