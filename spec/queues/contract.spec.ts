import { AsyncLocalStorage } from 'node:async_hooks';
import { describe, expect, it } from '@jest/globals';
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

describe.each(allFive)('%s', (kind, make) => {
  const label = `${kind} "jobs"`;
  const closed = failed('ClosedError', `${label} is closed`);
  const empty = () => make({ name: 'jobs', capacity: 1 });
  /** A queue on which a put must wait, and what it holds. */
  const full = () => {
    const queue = empty();
    return { queue, held: queue.offer('held') ? ['held'] : [] };
  };
  const pollAll = (queue: ReturnType<typeof make>) => {
    const items = [];
    for (let item; (item = queue.poll()) !== undefined;) items.push(item);
    return items;
  };

  describe('hand-off', () => {
    it('starts empty and open', () => {
      const queue = make();
      expect([queue.size, queue.waitingConsumers, queue.waitingProducers]).toEqual([0, 0, 0]);
      expect([queue.poll(), queue.peek(), queue.isClosed]).toEqual([undefined, undefined, false]);
      expect([queue.toArray(), queue.drain()]).toEqual([[], []]);
      expect([queue.includes(undefined), queue.remove(undefined)]).toEqual([false, false]);
    });

    it('serves consumers in order, and lets no poll pass them', async () => {
      const queue = empty();
      const takes = [track(queue.take()), track(queue.take()), track(queue.take())];
      expect(queue.waitingConsumers).toBe(3);
      expect(queue.offer('a')).toBe(true);
      expect([queue.poll(), queue.drain(), queue.size, queue.waitingConsumers]).toEqual([
        undefined,
        [],
        0,
        2,
      ]);
      expect(await outcomeOf(queue.put('b'))).toEqual(fulfilled());
      expect(takes).toEqual([fulfilled('a'), fulfilled('b'), pending]);
    });

    it('serves producers in order, and lets no offer pass them', async () => {
      const { queue, held } = full();
      const puts = [track(queue.put('a')), track(queue.put('b'))];
      expect([queue.waitingProducers, queue.size, queue.includes('a')]).toEqual([2, held.length, false]);
      const first = queue.take();
      expect(queue.offer('late')).toBe(false);
      await flush();
      expect(puts).toEqual([fulfilled(), pending]);
      expect([await first, ...pollAll(queue)]).toEqual([...held, 'a', 'b']);
    });

    it.each([null, 0, false, '', NaN])('carries %p', async (item) => {
      const queue = empty();
      const early = track(queue.take());
      void queue.put(item);
      void queue.put(item);
      expect([await outcomeOf(queue.take()), early]).toEqual([fulfilled(item), fulfilled(item)]);
      void queue.put(item);
      expect(queue.drain()).toEqual([item]);
    });

    it('unwraps a promise in take, and nowhere else', async () => {
      const queue = empty();
      const item = Promise.resolve('inner');
      for (let i = 0; i < 4; i++) void queue.put(item);
      expect(await queue.take()).toBe('inner');
      expect(queue.poll()).toBe(item);
      expect((await queue.takeBatch(1))[0]).toBe(item);
      expect((await queue.values().next()).value).toBe(item);
    });

    it('resumes each caller in its own async context', async () => {
      const storage = new AsyncLocalStorage<string>();
      const queue = empty();
      const run = (name: string, call: () => Promise<unknown>) =>
        storage.run(name, () => call().then(() => storage.getStore()));
      const names = ['take', 'put 1', 'put 2', 'put 3'];
      const seen = names.map((name) => run(name, () => (name === 'take' ? queue.take() : queue.put(1))));
      pollAll(queue);
      expect(await Promise.all(seen)).toEqual(names);
      storage.disable();
    });
  });

  describe('abort and timeout', () => {
    it('refuses an aborted signal even when it could go ahead', async () => {
      const signal = AbortSignal.abort('stop');
      const queue = empty();
      const take = track(queue.take());
      expect([await outcomeOf(queue.put('a', { signal })), take]).toEqual([rejected('stop'), pending]);
      void queue.put('b');
      void queue.put('c');
      expect(await outcomeOf(queue.take({ signal }))).toEqual(rejected('stop'));
      expect(await outcomeOf(queue.takeBatch(1, { signal }))).toEqual(rejected('stop'));
      expect(pollAll(queue)).toEqual(['c']);
    });

    it('gives the item of an aborted take to the next consumer', async () => {
      const queue = empty();
      const controller = new AbortController();
      const takes = [track(queue.take({ signal: controller.signal })), track(queue.take())];
      controller.abort('stop');
      expect(queue.waitingConsumers).toBe(1);
      queue.offer('a');
      await flush();
      expect(takes).toEqual([rejected('stop'), fulfilled('a')]);
    });

    it('never delivers the item of an aborted put', async () => {
      const { queue, held } = full();
      const controller = new AbortController();
      const put = queue.put('a', { signal: controller.signal });
      void queue.put('b');
      controller.abort('stop');
      expect(pollAll(queue)).toEqual([...held, 'b']);
      expect(await outcomeOf(put)).toEqual(rejected('stop'));
    });

    it('does not undo a hand-off for an abort in the same tick', async () => {
      const controller = new AbortController();
      const { signal } = controller;
      const [one, { queue: other }] = [empty(), full()];
      const calls = [track(one.take({ signal, timeout: 9 })), track(other.put('b', { signal, timeout: 9 }))];
      one.offer('a');
      other.poll();
      expect(listenerCount(signal)).toBe(0);
      controller.abort();
      await flush();
      expect(calls).toEqual([fulfilled('a'), fulfilled()]);
    });

    it('hands nothing to a consumer that has yet to hear of its abort', async () => {
      const queue = empty();
      const controller = abortingAfter(() => void queue.put('a'));
      const take = queue.take({ signal: controller.signal });
      controller.abort('stop');
      expect([await outcomeOf(take), queue.poll()]).toEqual([rejected('stop'), 'a']);
    });

    it('takes nothing from a producer that has yet to hear of its abort', async () => {
      const { queue, held } = full();
      let seen;
      const controller = abortingAfter(() => (seen = pollAll(queue)));
      const put = queue.put('a', { signal: controller.signal });
      controller.abort('stop');
      expect([await outcomeOf(put), seen]).toEqual([rejected('stop'), held]);
    });

    it('times out on the dot, saying what was waited for', async () => {
      const { queue, held } = full();
      const calls = [track(empty().take({ timeout: 50 })), track(queue.put('a', { timeout: 50 }))];
      await advance(49);
      expect(calls).toEqual([pending, pending]);
      await advance(1);
      const wanted = held.length ? 'room in' : 'a consumer of';
      expect(calls).toEqual([
        failed('TimeoutError', `Timed out after 50 ms waiting for an item of ${label}`),
        failed('TimeoutError', `Timed out after 50 ms waiting for ${wanted} ${label}`),
      ]);
      expect(pollAll(queue)).toEqual(held);
    });

    it('takes a timeout of zero as now or never', async () => {
      const { queue } = full();
      const calls = [track(empty().take({ timeout: 0 })), track(queue.put('a', { timeout: 0 }))];
      expect(queue.waitingProducers).toBe(0);
      void queue.put('b');
      expect((await outcomeOf(queue.take({ timeout: 0 }))).state).toBe('fulfilled');
      expect(calls).toEqual([failed('TimeoutError'), failed('TimeoutError')]);
    });

    it('shares one listener among the waiters of a signal', () => {
      const queue = empty();
      const controller = new AbortController();
      for (let i = 0; i < 50; i++) track(queue.take({ signal: controller.signal }));
      expect(listenerCount(controller.signal)).toBe(1);
      controller.abort();
      expect([listenerCount(controller.signal), queue.waitingConsumers]).toEqual([0, 0]);
    });
  });

  describe('close', () => {
    it('rejects waiting and later puts, and keeps what it had accepted', async () => {
      const { queue, held } = full();
      const puts = [track(queue.put('a', { timeout: 9 })), track(queue.put('b'))];
      queue.close();
      expect([queue.isClosed, queue.waitingProducers]).toEqual([true, 0]);
      expect(pollAll(queue)).toEqual(held);
      expect(queue.offer('c')).toBe(false);
      expect([await outcomeOf(queue.put('d', { timeout: 0 })), ...puts]).toEqual([closed, closed, closed]);
      expect(puts[0]!.error).not.toHaveProperty('cause');
    });

    it.each([undefined, null])('close(%p) rejects waiting and later consumers', async (error) => {
      const queue = empty();
      const early = [track(queue.take({ timeout: 9 })), track(queue.takeBatch(2))];
      queue.close(error);
      const late = [track(queue.take({ timeout: 0 })), track(queue.takeBatch(2, { linger: 5 }))];
      await flush();
      expect([...early, ...late]).toEqual([closed, closed, closed, closed]);
      expect(early[0]!.error).not.toHaveProperty('cause');
    });

    it.each([new Error('broke'), 0])('gives %p to consumers, and as a cause to producers', async (error) => {
      const [idle, { queue, held }] = [empty(), full()];
      const [take, put] = [track(idle.take()), track(queue.put('a'))];
      idle.close(error);
      queue.close(error);
      for (const item of held) expect(await queue.take()).toBe(item);
      expect([await outcomeOf(queue.take()), take, put]).toEqual([rejected(error), rejected(error), closed]);
      expect(put.error.cause).toBe(error);
    });

    it('keeps the outcome of the first close', async () => {
      const queue = empty();
      queue.close();
      queue.close(new Error('late'));
      expect(await outcomeOf(queue.take())).toEqual(closed);
    });
  });

  describe('bad arguments', () => {
    it('refuses undefined as an item, though a consumer waits', async () => {
      const queue = empty();
      const message = 'item must be a value, got undefined';
      void queue.take();
      expect(await outcomeOf(queue.put(undefined))).toEqual(failed('TypeError', message));
      expect(() => queue.offer(undefined)).toThrow(new TypeError(message));
      expect(() => queue.onPut(undefined)).toThrow(new TypeError(message));
      expect([queue.size, queue.waitingConsumers]).toEqual([0, 1]);
    });

    it.each<[any, string, string]>([
      [100, 'TypeError', 'options must be an options object, got 100'],
      [{ timeout: '5' }, 'TypeError', 'timeout must be a number, got "5"'],
      [{ timeout: NaN }, 'RangeError', 'timeout must be a number, got NaN'],
      [{ signal: 1 }, 'TypeError', 'signal must be an AbortSignal, got 1'],
    ])('rejects the options %p and changes nothing', async (options, name, message) => {
      const queue = make();
      void queue.put('a');
      for (const call of [queue.put('b', options), queue.take(options), queue.takeBatch(1, options)].map(
        track,
      )) {
        await flush();
        expect(call).toEqual(failed(name, message));
      }
      expect(pollAll(queue)).toEqual(['a']);
    });

    it('refuses a bad limit or linger, and takes nothing', async () => {
      const queue = make();
      void queue.put('a');
      expect(() => queue.drain(-1)).toThrow(new RangeError('max must be at least 0, got -1'));
      expect(() => queue.drain(0.5)).toThrow(new RangeError('max must be an integer, got 0.5'));
      expect(await outcomeOf(queue.takeBatch(0))).toEqual(
        failed('RangeError', 'max must be at least 1, got 0'),
      );
      expect(await outcomeOf(queue.takeBatch(2, { linger: -1 }))).toEqual(
        failed('RangeError', 'linger must be at least 0, got -1'),
      );
      expect([queue.drain(0), queue.drain()]).toEqual([[], ['a']]);
    });

    it('refuses a name that is not text', () => {
      expect(() => make({ name: 1 as any })).toThrow(new TypeError('name must be a string, got 1'));
    });
  });
});
