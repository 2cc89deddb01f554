import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import { CountDownLatch } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { thrownBy, valueOf } from '../support/outcome.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

test('the last count wakes every waiter, in order of arrival', async () => {
  const latch = new CountDownLatch(2);
  const woken: number[] = [];
  for (const id of [1, 2, 3]) void latch.wait().then(() => woken.push(id));
  latch.countDown();
  await flush();
  expect([latch.count, woken]).toEqual([1, []]);
  latch.countDown();
  await flush();
  expect([latch.count, woken]).toEqual([0, [1, 2, 3]]);
});

test('an open latch stays open, and does not count below zero', async () => {
  const latch = new CountDownLatch(0);
  latch.countDown();
  expect([latch.count, await valueOf(latch.wait({ timeout: 0 }))]).toEqual([0, undefined]);
});

test('a waiter that gives up leaves the count and the other waiters alone', async () => {
  const latch = new CountDownLatch(1);
  const [impatient, patient] = [track(latch.wait({ timeout: 10 })), track(latch.wait())];
  await jest.advanceTimersByTimeAsync(10);
  expect([impatient.state, patient.state, latch.count]).toEqual(['rejected', 'pending', 1]);
  latch.countDown();
  await flush();
  expect(patient.state).toBe('fulfilled');
});

test.each([
  [-1, 'RangeError: count must be at least 0, got -1'],
  [1.5, 'RangeError: count must be an integer, got 1.5'],
  [NaN, 'RangeError: count must be at least 0, got NaN'],
  ['2', 'TypeError: count must be a number, got "2"'],
])('a count of %p is refused', (count, error) => {
  expect(thrownBy(() => new CountDownLatch(count as number))).toBe(error);
});
