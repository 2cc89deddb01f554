import { describe, expect, it } from '@jest/globals';
import { BlockingQueue, SynchronousQueue } from '../../lib/queues/index.js';
import { Ring } from '../../lib/queues/ring.js';
import { flush, track } from '../support/async.js';
import { fulfilled, pending } from './support.js';

const range = (from: number, to: number) => Array.from({ length: to - from }, (_, index) => from + index);

describe('BlockingQueue', () => {
  it.each(range(0, 9))('keeps its order through growth and removal with its head at slot %d', (offset) => {
    const queue = new BlockingQueue({ items: range(0, offset) });
    queue.drain();
    for (const item of range(0, 8)) queue.offer(item);
    expect([queue.includes(7), queue.includes(8), queue.remove(6)]).toEqual([true, false, true]);
    for (const item of range(8, 40)) queue.offer(item);
    expect(queue.drain()).toEqual([...range(0, 6), ...range(7, 40)]);
  });

  it('keeps its order while it shrinks', () => {
    const queue = new BlockingQueue({ items: range(0, 5000) });
    expect(queue.drain(4900)).toEqual(range(0, 4900));
    queue.offer(5000);
    expect(queue.drain()).toEqual(range(4900, 5001));
  });
});

describe('its ring', () => {
  const filled = (size: number) => {
    const ring = new Ring<number>();
    for (const item of range(0, size)) ring.push(item);
    return ring;
  };

  it('halves at a quarter full, down to a size that is not worth giving back', () => {
    const ring = filled(4096);
    const slotsAt = (size: number) => {
      while (ring.size > size) ring.shift();
      return ring.slots.length;
    };
    expect([4096, 1025, 1024, 513, 512, 0].map(slotsAt)).toEqual([4096, 4096, 2048, 2048, 1024, 1024]);
  });

  it('holds on to no item that has left', () => {
    const ring = filled(100);
    ring.shift();
    ring.delete(50);
    expect(ring.slots.filter((slot) => slot !== undefined)).toHaveLength(98);
    ring.clear();
    expect(ring.slots).toEqual(new Array(8));
  });
});

describe('SynchronousQueue', () => {
  it('looks empty while a producer waits, and resolves the put only on receipt', async () => {
    const queue = new SynchronousQueue<string>();
    const put = track(queue.put('a'));
    queue.clear();
    expect([queue.size, queue.capacity, queue.remainingCapacity, queue.toArray()]).toEqual([0, 0, 0, []]);
    expect([queue.peek(), queue.includes('a'), queue.remove('a')]).toEqual([undefined, false, false]);
    await flush();
    expect(put).toEqual(pending);
    expect(queue.poll()).toBe('a');
    await flush();
    expect(put).toEqual(fulfilled());
  });

  it('keeps nothing of an offer that found no consumer', () => {
    const queue = new SynchronousQueue<string>();
    expect([queue.offer('a'), queue.poll()]).toEqual([false, undefined]);
  });

  it('drains waiting producers, up to the limit', () => {
    const queue = new SynchronousQueue<number>();
    for (const item of [1, 2, 3]) void queue.put(item);
    expect([queue.drain(2), queue.waitingProducers]).toEqual([[1, 2], 1]);
  });
});

it.each([
  ['Array', [1, 2]],
  ['Set', new Set([1, 2])],
])('items in place of the options are refused, not lost: %s', (kind, items) => {
  expect(() => new BlockingQueue(items as object)).toThrow(
    new TypeError(`options must be an options object, got [object ${kind}]`),
  );
});
