import { expect, it, jest } from '@jest/globals';
import { TransferQueue } from '../../lib/queues/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import { abortingAfter, failed, fulfilled, outcomeOf, pending, rejected, useFakeClock } from './support.js';

useFakeClock();

const awaited = 'waiting for a consumer of TransferQueue';

it('keeps transfers and puts in one order, and resolves a transfer only on receipt', async () => {
  const queue = new TransferQueue({ capacity: 2, items: ['a'] });
  const calls = [queue.transfer('b'), queue.put('c'), queue.transfer('d'), queue.put('e')].map(track);
  expect([queue.toArray(), queue.waitingProducers]).toEqual([['a', 'b'], 4]);
  expect(queue.poll()).toBe('a');
  await flush();
  expect(calls).toEqual([pending, fulfilled(), pending, pending]);
  expect([queue.poll(), queue.poll()]).toEqual(['b', 'c']);
  await flush();
  expect(calls).toEqual([fulfilled(), fulfilled(), pending, fulfilled()]);
  expect([queue.drain(), queue.waitingProducers]).toEqual([['d', 'e'], 0]);
});

it('transfers at once to a waiting consumer, and with no time to wait to nobody else', async () => {
  const queue = new TransferQueue<string>();
  const takes = [track(queue.take()), track(queue.take())];
  expect(queue.tryTransfer('a')).toBe(true);
  const transfers = ['b', 'c'].map((item) => track(queue.transfer(item, { timeout: 0 })));
  expect([queue.tryTransfer('d'), queue.size]).toEqual([false, 0]);
  await flush();
  expect(takes).toEqual([fulfilled('a'), fulfilled('b')]);
  expect(transfers).toEqual([fulfilled(), failed('TimeoutError', `Timed out after 0 ms ${awaited}`)]);
});

const cancelled = failed('CancellationError', `Cancelled while ${awaited}`);
const closed = failed('ClosedError', 'TransferQueue is closed');

type End = (queue: TransferQueue<string>, controller: AbortController) => unknown;

it.each<[string, End, object, string[]]>([
  ['an abort', (_, controller) => controller.abort('stop'), rejected('stop'), ['a', 'c']],
  ['a timeout', () => jest.advanceTimersByTime(9), failed('TimeoutError'), ['a', 'c']],
  ['remove', (queue) => expect(queue.remove('b')).toBe(true), cancelled, ['a', 'c']],
  ['clear', (queue) => queue.clear(), cancelled, ['c']],
  ['close', (queue) => queue.close(), closed, ['a']],
  ['close(error)', (queue) => queue.close('broke'), closed, ['a']],
])('withdraws a transfer on %s, stored or still waiting for room', async (_, end, outcome, delivered) => {
  for (const capacity of [1, 2]) {
    const queue = new TransferQueue({ capacity, items: ['a'] });
    const controller = new AbortController();
    const transfer = queue.transfer('b', { signal: controller.signal, timeout: 9 });
    track(queue.put('c'));
    end(queue, controller);
    expect(queue.size).toBe(Math.min(capacity, delivered.length));
    expect([...queue.drain(), ...queue.drain()]).toEqual(delivered);
    expect([await outcomeOf(transfer), queue.waitingProducers]).toEqual([outcome, 0]);
    expect(listenerCount(controller.signal)).toBe(0);
  }
});

it('removes the first of equal items, whoever sent it, and no waiting put', async () => {
  const queue = new TransferQueue({ capacity: 2, items: ['a'] });
  const calls = [queue.transfer('a'), queue.put('b'), queue.put('c'), queue.transfer('d')].map(track);
  expect([queue.remove('a'), queue.remove('c'), queue.toArray()]).toEqual([true, false, ['a', 'b']]);
  await flush();
  expect(calls).toEqual([pending, fulfilled(), pending, pending]);
});

it('delivers no transfer that has yet to hear of its abort', async () => {
  const queue = new TransferQueue<string>();
  let seen;
  const controller = abortingAfter(() => (seen = queue.drain()));
  queue.offer('a');
  const transfer = queue.transfer('b', { signal: controller.signal });
  queue.offer('c');
  controller.abort('stop');
  expect([await outcomeOf(transfer), seen]).toEqual([rejected('stop'), ['a', 'c']]);
});

it('does not take a consumer that has yet to hear of its abort for a waiting one', () => {
  const queue = new TransferQueue<string>();
  let handed;
  const controller = abortingAfter(() => (handed = queue.tryTransfer('a')));
  track(queue.take({ signal: controller.signal }));
  controller.abort();
  expect([handed, queue.size]).toEqual([false, 0]);
});

it('refuses a transfer that cannot start, though a consumer waits', async () => {
  const queue = new TransferQueue<any>();
  track(queue.take());
  expect(() => queue.tryTransfer(undefined)).toThrow('item must be a value, got undefined');
  expect(await outcomeOf(queue.transfer(undefined))).toEqual(failed('TypeError'));
  expect(await outcomeOf(queue.transfer(1, { signal: AbortSignal.abort('stop') }))).toEqual(rejected('stop'));
  expect(queue.waitingConsumers).toBe(1);
  queue.close();
  expect([await outcomeOf(queue.transfer(1, { timeout: 0 })), queue.tryTransfer(1)]).toEqual([closed, false]);
});
