import { describe, expect, it } from '@jest/globals';
import { flush, track } from '../support/async.js';
import { buffered, fulfilled, outcomeOf, pending, useFakeClock } from './support.js';

useFakeClock();

describe.each(buffered)('%s', (_kind, make) => {
  it('is unbounded by default', () => {
    const queue = make({ items: 'abc' });
    expect([queue.size, queue.capacity, queue.remainingCapacity]).toEqual([3, Infinity, Infinity]);
    expect(make({ capacity: Infinity }).capacity).toBe(Infinity);
  });

  it('holds exactly its capacity', () => {
    const queue = make({ capacity: 3, items: [1] });
    expect([queue.capacity, queue.remainingCapacity]).toEqual([3, 2]);
    expect([2, 3, 4].map((item) => queue.offer(item))).toEqual([true, true, false]);
    expect([queue.size, queue.remainingCapacity]).toEqual([3, 0]);
  });

  it.each<[any, Error]>([
    [{ capacity: 0 }, new RangeError('capacity must be at least 1, got 0')],
    [{ capacity: -1 }, new RangeError('capacity must be at least 1, got -1')],
    [{ capacity: NaN }, new RangeError('capacity must be at least 1, got NaN')],
    [{ capacity: 1.5 }, new RangeError('capacity must be an integer, got 1.5')],
    [{ capacity: '2' }, new TypeError('capacity must be a number, got "2"')],
    [{ capacity: 1, items: [1, 2] }, new RangeError('capacity must be enough for the items, got 1')],
    [{ items: 5 }, new TypeError('items must be iterable, got 5')],
    [{ items: null }, new TypeError('items must be iterable, got null')],
    [{ items: [1, undefined] }, new TypeError('item must be a value, got undefined')],
  ])('refuses %p', (options, error) => {
    expect(() => make(options)).toThrow(
      expect.objectContaining({ name: error.name, message: error.message }),
    );
  });

  it('shows its items without giving them up', () => {
    const queue = make({ items: new Set([1, 2, 3]) });
    queue.toArray().pop();
    expect([queue.peek(), queue.toArray(), queue.size]).toEqual([1, [1, 2, 3], 3]);
  });

  it('finds items as Array.includes does', () => {
    const object = {};
    const queue = make({ items: [NaN, 0, object] });
    expect([NaN, -0, object].map((item) => queue.includes(item))).toEqual([true, true, true]);
    expect([{}, '0', null, undefined].filter((item) => queue.includes(item))).toEqual([]);
  });

  it('removes the first occurrence only', () => {
    const queue = make({ items: 'abcbd' });
    expect([queue.remove('b'), queue.remove('x'), queue.toArray().join('')]).toEqual([true, false, 'acbd']);
    expect([queue.remove('d'), queue.remove('a'), queue.drain().join('')]).toEqual([true, true, 'cb']);
  });

  it.each<[string, (queue: ReturnType<typeof make>) => unknown, unknown, number[]]>([
    ['poll', (queue) => queue.poll(), 1, [2, 3]],
    ['remove', (queue) => queue.remove(2), true, [1, 3]],
    ['drain(1)', (queue) => queue.drain(1), [1], [2, 3]],
    ['drain', (queue) => queue.drain(), [1, 2], [3, 4]],
    ['clear', (queue) => queue.clear(), undefined, [3, 4]],
  ])('lets waiting producers into the room that %s makes', async (_, act, result, left) => {
    const queue = make({ capacity: 2, items: [1, 2] });
    const puts = [3, 4, 5].map((item) => track(queue.put(item)));
    expect([act(queue), queue.toArray()]).toEqual([result, left]);
    await flush();
    expect(puts).toEqual([3, 4, 5].map((item) => (left.includes(item) ? fulfilled() : pending)));
  });

  it('is usable after clear', () => {
    const queue = make({ items: [1, 2, 3] });
    queue.poll();
    queue.clear();
    expect([queue.size, queue.peek(), queue.toArray()]).toEqual([0, undefined, []]);
    queue.offer(4);
    expect(queue.drain()).toEqual([4]);
  });

  it('gives out what is left after close, by every means', async () => {
    const queue = make({ items: [1, 2, 3, 4, 5] });
    queue.close(new Error('broke'));
    expect([await queue.take(), queue.poll(), queue.drain(1)]).toEqual([1, 2, [3]]);
    expect(await queue.values().next()).toEqual({ value: 4, done: false });
    expect(await outcomeOf(queue.takeBatch(9, { linger: 50 }))).toEqual(fulfilled([5]));
  });
});
