import { describe, expect, it, jest } from '@jest/globals';
import { ClosedError } from '../../lib/core/errors.js';
import { flush, listenerCount, track } from '../support/async.js';
import {
  abortingAfter,
  advance,
  allFive,
  failed,
  fulfilled,
  outcomeOf,
  pending,
  rejected,
  useFakeClock,
} from './support.js';

useFakeClock();

const done = fulfilled({ value: undefined, done: true });
const yielded = (value: unknown) => fulfilled({ value, done: false });

describe.each(allFive)('%s', (_kind, make) => {
  /** A queue from which `items` can be had at once, from its store or from waiting producers. */
  const offering = (...items: unknown[]) => {
    const queue = make();
    for (const item of items) track(queue.put(item));
    return queue;
  };

  describe('takeBatch', () => {
    it('takes what is there, up to max, without a timer', async () => {
      const queue = offering(1, 2, 3, 4, 5);
      const batches = [queue.takeBatch(2, { linger: 9 }), queue.takeBatch(2), queue.takeBatch(Infinity, {})];
      expect([jest.getTimerCount(), queue.waitingConsumers]).toEqual([0, 0]);
      expect(await outcomeOf(Promise.all(batches))).toEqual(fulfilled([[1, 2], [3, 4], [5]]));
    });

    it('without linger, goes with the first item', async () => {
      const queue = make();
      const batch = queue.takeBatch(5);
      void queue.put(1);
      void queue.put(2);
      expect([await outcomeOf(batch), queue.poll()]).toEqual([fulfilled([1]), 2]);
    });

    it('lingers from the first item, not from the call or the latest item', async () => {
      const queue = make();
      const batch = track(queue.takeBatch(5, { linger: 20 }));
      await advance(100);
      queue.offer(1);
      await advance(19);
      queue.offer(2);
      await flush();
      expect(batch).toEqual(pending);
      await advance(1);
      expect([batch, queue.waitingConsumers]).toEqual([fulfilled([1, 2]), 0]);
    });

    it('lingers from the call when an item was there', async () => {
      const queue = offering(1);
      const batch = track(queue.takeBatch(5, { linger: 20 }));
      await advance(19);
      queue.offer(2);
      expect(batch).toEqual(pending);
      await advance(1);
      expect(batch).toEqual(fulfilled([1, 2]));
    });

    it('keeps its turn while it lingers, and ends as soon as it is full', async () => {
      const queue = make();
      const calls = [track(queue.takeBatch(2, { linger: 20 })), track(queue.take())];
      for (const item of [1, 2, 3]) queue.offer(item);
      await flush();
      expect(calls).toEqual([fulfilled([1, 2]), fulfilled(3)]);
    });

    it('collects more than the capacity, from waiting producers too', async () => {
      const queue = make({ capacity: 1 });
      for (const item of [1, 2, 3, 4, 5, 6]) void queue.put(item);
      expect(await outcomeOf(queue.takeBatch(4, { linger: 20 }))).toEqual(fulfilled([1, 2, 3, 4]));
      expect([queue.poll(), queue.poll()]).toEqual([5, 6]);
    });

    const endings: [string, (queue: ReturnType<typeof make>, controller: AbortController) => void, object][] =
      [
        ['an abort', (_, controller) => controller.abort('stop'), rejected('stop')],
        ['the timeout', () => jest.advanceTimersByTime(10), failed('TimeoutError')],
        ['close', (queue) => queue.close(), failed('ClosedError')],
        ['close(error)', (queue) => queue.close('broke'), rejected('broke')],
      ];

    it.each(endings)('rejects on %s before the first item', async (_, end, outcome) => {
      const [queue, controller] = [make(), new AbortController()];
      const batch = queue.takeBatch(5, { linger: 5, timeout: 10, signal: controller.signal });
      end(queue, controller);
      expect(await outcomeOf(batch)).toEqual(outcome);
    });

    it.each(endings)('delivers what it has on %s while it lingers', async (_, end) => {
      const [queue, controller] = [offering(1), new AbortController()];
      const batch = queue.takeBatch(5, { linger: 50, timeout: 10, signal: controller.signal });
      queue.offer(2);
      end(queue, controller);
      expect(await outcomeOf(batch)).toEqual(fulfilled([1, 2]));
      expect([queue.waitingConsumers, listenerCount(controller.signal)]).toEqual([0, 0]);
    });

    it('does not linger under a timeout of zero', async () => {
      expect(await outcomeOf(offering(1).takeBatch(5, { linger: 50, timeout: 0 }))).toEqual(fulfilled([1]));
    });
  });

  describe('iteration', () => {
    it('yields what is there and what comes, and ends at close', async () => {
      const queue = offering(0);
      const seen: unknown[] = [];
      const loop = track(
        (async () => {
          for await (const item of queue) seen.push(item);
        })(),
      );
      await flush();
      queue.offer(null);
      await flush();
      expect([seen, loop]).toEqual([[0, null], pending]);
      queue.close();
      expect([await outcomeOf(queue.values().next()), loop]).toEqual([done, fulfilled()]);
    });

    it('throws the error of close, even a ClosedError from another queue', async () => {
      const queue = make();
      const error = new ClosedError('upstream');
      const early = track(queue.values().next());
      queue.close(error);
      expect([await outcomeOf(queue.values().next()), early]).toEqual([rejected(error), rejected(error)]);
    });

    it('leaves the queue open and the rest in it after a break', async () => {
      const queue = offering(1, 2, 3);
      for await (const item of queue.values()) if (item === 1) break;
      expect([queue.isClosed, queue.drain()]).toEqual([false, [2, 3]]);
    });

    it('withdraws its pending next calls on return, and only its own', async () => {
      const queue = make();
      const { signal } = new AbortController();
      const iterator = queue.values({ signal });
      const steps = [iterator.next(), iterator.next(), queue.values().next(), iterator.next()].map(track);
      queue.offer(1);
      const returned = track(iterator.return!('bye'));
      expect([queue.waitingConsumers, listenerCount(signal)]).toEqual([1, 0]);
      queue.offer(2);
      void queue.put(3);
      expect(await outcomeOf(iterator.next())).toEqual(done);
      expect(steps).toEqual([yielded(1), done, yielded(2), done]);
      expect([returned, queue.poll()]).toEqual([fulfilled({ value: 'bye', done: true }), 3]);
    });

    it('throws the reason of an abort, and takes nothing after it', async () => {
      const queue = make();
      const controller = abortingAfter(() => void queue.put(1));
      const iterator = queue.values({ signal: controller.signal });
      const step = track(iterator.next());
      controller.abort('stop');
      expect([await outcomeOf(iterator.next()), step]).toEqual([rejected('stop'), rejected('stop')]);
      expect(queue.poll()).toBe(1);
    });

    it('shares the items between two loops', async () => {
      const queue = make();
      const steps = [queue.values().next(), queue.values().next()];
      queue.offer(1);
      queue.offer(2);
      expect(await Promise.all(steps.map(outcomeOf))).toEqual([yielded(1), yielded(2)]);
    });

    it('refuses a bare signal, which it would otherwise ignore', () => {
      expect(() => make().values(new AbortController().signal as any)).toThrow('options must be');
    });
  });
});
