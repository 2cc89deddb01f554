import { expect, it, jest } from '@jest/globals';
import { DelayQueue, select, SynchronousQueue } from '../../lib/queues/index.js';
import { track } from '../support/async.js';
import { advance, failed, fulfilled, outcomeOf, pending, rejected, useFakeClock } from './support.js';

useFakeClock();

const DAY = 86_400_000;

function holding(delays: Record<string, number>, capacity?: number) {
  const queue = new DelayQueue<string>({ capacity });
  for (const [item, delay] of Object.entries(delays)) queue.offer(item, { delay });
  return queue;
}

/** Makes the next timer ring `ms` late, or early if that is negative. */
function skewNextTimer(ms: number) {
  const { setTimeout } = globalThis;
  globalThis.setTimeout = ((ring: () => void, delay: number) => {
    globalThis.setTimeout = setTimeout;
    return setTimeout(ring, delay + ms);
  }) as typeof setTimeout;
}

it('shows every item, but gives out only those that are due, earliest first and ties in order', async () => {
  const queue = holding({ d: 20, b: 10, c: 10, a: 5, gone: 1 });
  expect([queue.remove('gone'), queue.includes('d'), queue.peek(), queue.size]).toEqual([true, true, 'a', 4]);
  expect(queue.toArray()).toEqual(['a', 'b', 'c', 'd']);
  await advance(4);
  expect([queue.poll(), queue.drain()]).toEqual([undefined, []]);
  await advance(6);
  expect([queue.drain(), queue.size]).toEqual([['a', 'b', 'c'], 1]);
});

it('takes no delay as due, a negative one as overdue, and Infinity as never', async () => {
  const queue = holding({ never: Infinity, zero: 0, overdue: -5 });
  await queue.put('plain', {});
  expect(queue.drain()).toEqual(['overdue', 'zero', 'plain']);
  const take = track(queue.take());
  expect(jest.getTimerCount()).toBe(0);
  await advance(999 * DAY);
  expect(take).toEqual(pending);
});

it('removes the earliest of an item that it holds several times', () => {
  const queue = new DelayQueue<string>();
  for (const delay of [0, 30, 10, 40]) queue.offer(delay ? 'job' : 'first', { delay });
  queue.offer('between', { delay: 20 });
  queue.remove('job');
  expect(queue.toArray()).toEqual(['first', 'between', 'job', 'job']);
});

it('has one timer, and only while a consumer waits for an item that it holds', async () => {
  const queue = holding({ a: 10, b: 20 });
  const controller = new AbortController();
  expect(jest.getTimerCount()).toBe(0);
  for (let i = 0; i < 3; i++) track(queue.take({ signal: controller.signal }));
  expect(jest.getTimerCount()).toBe(1);
  queue.clear();
  expect(jest.getTimerCount()).toBe(0);
  await queue.put('c', { delay: 10 });
  expect(jest.getTimerCount()).toBe(1);
  controller.abort();
});

it('drops its timer when an iterator returns, a batch has lingered, or a select goes elsewhere', async () => {
  const queue = holding({ now: 0, later: DAY });
  const batch = track(queue.takeBatch(2, { linger: 5 }));
  await advance(5);
  expect([batch, jest.getTimerCount()]).toEqual([fulfilled(['now']), 0]);
  const iterator = queue.values();
  void iterator.next();
  await iterator.return!();
  expect(jest.getTimerCount()).toBe(0);
  const other = new SynchronousQueue<number>();
  void select({ due: queue.onTake(), other: other.onTake() });
  expect([jest.getTimerCount(), other.offer(1), jest.getTimerCount()]).toEqual([1, true, 0]);
});

it('wakes for an earlier item that is added, and sets no new timer for a later one', async () => {
  const queue = holding({ late: 100 });
  const takes = [track(queue.take()), track(queue.take())];
  const setTimer = jest.spyOn(globalThis, 'setTimeout');
  queue.offer('last', { delay: 200 });
  expect(setTimer).not.toHaveBeenCalled();
  setTimer.mockRestore();
  queue.offer('early', { delay: 10 });
  await advance(9);
  expect(takes).toEqual([pending, pending]);
  await advance(1);
  expect(takes).toEqual([fulfilled('early'), pending]);
  await advance(90);
  expect(takes[1]).toEqual(fulfilled('late'));
});

it('keeps serving when the first consumer leaves, or the awaited item does', async () => {
  const queue = holding({ gone: 10, a: 20 });
  const takes = [track(queue.take({ timeout: 5 })), track(queue.take())];
  await advance(5);
  queue.remove('gone');
  await advance(15);
  expect(takes).toEqual([failed('TimeoutError'), fulfilled('a')]);
});

it('releases nothing early and does not stall when its timer rings early', async () => {
  skewNextTimer(-1);
  const take = track(holding({ a: 10 }).take());
  await advance(9);
  expect(take).toEqual(pending);
  await advance(1);
  expect(take).toEqual(fulfilled('a'));
});

it('lets no poll pass a consumer whose timer is late', async () => {
  const queue = holding({ a: 10, b: 10 });
  skewNextTimer(5);
  const take = queue.take();
  await advance(10);
  expect([queue.poll(), await outcomeOf(take)]).toEqual(['b', fulfilled('a')]);
});

it('lets no poll or drain pass a consumer when an item comes due during the call', async () => {
  for (const method of ['poll', 'drain'] as const) {
    const queue = holding({ a: 10 });
    const take = track(queue.take());
    const clock = jest.spyOn(performance, 'now');
    const time = performance.now();
    clock.mockReturnValueOnce(time).mockReturnValue(time + 10);
    expect(queue[method]()).toEqual(method === 'poll' ? undefined : []);
    clock.mockRestore();
    await advance(10);
    expect(take).toEqual(fulfilled('a'));
  }
});

it('waits 30 days, which is past what one timer can', async () => {
  const take = track(holding({ a: 30 * DAY }).take());
  await advance(30 * DAY - 1);
  expect(take).toEqual(pending);
  await advance(1);
  expect(take).toEqual(fulfilled('a'));
});

it.each([DAY, -DAY])('ignores a jump of the wall clock by %d ms', async (jump) => {
  const queue = holding({ a: 10 });
  jest.setSystemTime(Date.now() + jump);
  expect(queue.poll()).toBeUndefined();
  await advance(10);
  expect(queue.poll()).toBe('a');
});

it('counts a delay from the put, though it waited for room', async () => {
  const queue = holding({ a: 10 }, 1);
  void queue.put('b', { delay: 15 });
  const takes = [track(queue.take()), track(queue.take())];
  await advance(14);
  expect(takes).toEqual([fulfilled('a'), pending]);
  await advance(1);
  expect(takes[1]).toEqual(fulfilled('b'));
});

it('counts the delay of a clause from each select', async () => {
  const queue = holding({});
  const clauses = { put: queue.onPut('a', { delay: 10 }) };
  await advance(100);
  await select(clauses);
  await advance(9);
  expect(queue.poll()).toBeUndefined();
  await advance(1);
  expect(queue.poll()).toBe('a');
});

it('fills a waiting batch with the items that come due together', async () => {
  const queue = holding({ a: 10, b: 10, c: 10, d: 11 });
  const batches = [track(queue.takeBatch(2)), track(queue.takeBatch(2))];
  await advance(10);
  expect(batches).toEqual([fulfilled(['a', 'b']), fulfilled(['c'])]);
});

it('delivers on time after close, and only then tells the other consumers', async () => {
  const queue = holding({ a: 10 });
  queue.close('broke');
  const calls = [track(select({ due: queue.onTake() })), track(queue.take())];
  await advance(9);
  expect(calls).toEqual([pending, pending]);
  await advance(1);
  expect(calls).toEqual([fulfilled({ key: 'due', value: 'a' }), rejected('broke')]);
});

it.each<[any, string, string]>([
  [{ delay: NaN }, 'RangeError', 'delay must be a number, got NaN'],
  [{ delay: '5' }, 'TypeError', 'delay must be a number, got "5"'],
  [{ delay: null }, 'TypeError', 'delay must be a number, got null'],
  [500, 'TypeError', 'options must be an options object, got 500'],
])('refuses the options %p, and keeps its contents', async (options, name, message) => {
  const queue = holding({ a: 10 });
  expect(await outcomeOf(queue.put('b', options))).toEqual(failed(name, message));
  expect(() => queue.offer('b', options)).toThrow(message);
  expect(() => queue.onPut('b', options)).toThrow(message);
  expect(queue.toArray()).toEqual(['a']);
});

it('does not let drain pass a consumer whose timer is late', async () => {
  const queue = holding({ due: 10 });
  skewNextTimer(5);
  const taken = track(queue.take());
  await advance(10);
  expect(queue.drain()).toEqual([]);
  await advance(0);
  expect(taken.value).toBe('due');
});
