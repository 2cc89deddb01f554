import { afterEach, beforeEach, expect, jest } from '@jest/globals';
import {
  type AsyncQueue,
  BlockingQueue,
  DelayQueue,
  PriorityBlockingQueue,
  type QueueOptions,
  SynchronousQueue,
  TransferQueue,
} from '../../lib/queues/index.js';
import { flush, track } from '../support/async.js';

export type MakeQueue = (options?: QueueOptions<any>) => AsyncQueue<any>;

/** The queues that hold items. Here all are first in, first out: one sees only ties, one no delays. */
export const buffered: [kind: string, make: MakeQueue][] = [
  ['BlockingQueue', (options) => new BlockingQueue(options)],
  ['TransferQueue', (options) => new TransferQueue(options)],
  ['PriorityBlockingQueue', (options) => new PriorityBlockingQueue({ ...options, compare: () => 0 })],
  ['DelayQueue', (options) => new DelayQueue(options)],
];

export const allFive: typeof buffered = [
  ...buffered,
  ['SynchronousQueue', (options) => new SynchronousQueue(options)],
];

/** Fakes the clock for each test of the file, and fails a test that leaves a timer behind. */
export function useFakeClock() {
  beforeEach(() => void jest.useFakeTimers());
  afterEach(() => {
    const timers = jest.getTimerCount();
    jest.useRealTimers();
    expect(timers).toBe(0);
  });
}

export async function advance(ms: number) {
  jest.advanceTimersByTime(ms);
  await flush();
}

/** The state of `promise` once the pending jobs have run, so that a wait that hangs fails at once. */
export async function outcomeOf<T>(promise: PromiseLike<T>) {
  const tracked = track(promise);
  await flush();
  return tracked;
}

export const pending = { state: 'pending' };
export const fulfilled = (value?: unknown) => ({ state: 'fulfilled', value });
export const rejected = (error: unknown) => ({ state: 'rejected', error });
export const failed = (name: string, message?: string) =>
  rejected(expect.objectContaining(message === undefined ? { name } : { name, message }));

/** A signal on which `first` runs before the library's own listener hears of the abort. */
export function abortingAfter(first: () => void) {
  const controller = new AbortController();
  controller.signal.addEventListener('abort', first);
  return controller;
}
