import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { CountDownLatch, CyclicBarrier, Phaser, type WaitOptions } from '../../lib/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import { described, failureOf, outcomeOf, valueOf } from '../support/outcome.js';

interface Subject {
  wait(options?: WaitOptions): Promise<unknown>;
  open(): void;
}

const name = 'x';

/** Each makes a barrier that `waiters` calls of `wait`, and then one of `open`, will open. */
const cases: [kind: string, method: string, make: (waiters: number) => Subject][] = [
  [
    'CountDownLatch',
    'wait',
    () => {
      const latch = new CountDownLatch(1, { name });
      return { wait: (options) => latch.wait(options), open: () => latch.countDown() };
    },
  ],
  [
    'CyclicBarrier',
    'wait',
    (waiters) => {
      const barrier = new CyclicBarrier(waiters + 1, { name });
      return { wait: (options) => barrier.wait(options), open: () => track(barrier.wait()) };
    },
  ],
  [
    'Phaser',
    'awaitAdvance',
    () => {
      const phaser = new Phaser({ parties: 1, name });
      return { wait: (options) => phaser.awaitAdvance(0, options), open: () => phaser.arrive() };
    },
  ],
  [
    'Phaser',
    'arriveAndAwaitAdvance',
    (waiters) => {
      const phaser = new Phaser({ parties: waiters + 1, name });
      return { wait: (options) => phaser.arriveAndAwaitAdvance(options), open: () => phaser.arrive() };
    },
  ],
];

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  const timers = jest.getTimerCount();
  jest.useRealTimers();
  expect(timers).toBe(0);
});

describe.each(cases)('%s.%s', (kind, _method, make) => {
  test('a timeout is never early, and names the barrier', async () => {
    const waiting = track(make(1).wait({ timeout: 100 }));
    await jest.advanceTimersByTimeAsync(99);
    expect(waiting.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(described(waiting.error)).toBe(`TimeoutError: Timed out after 100 ms waiting for ${kind} "x"`);
  });

  test('a signal aborted beforehand rejects, though there is nothing to wait for', async () => {
    const { wait, open } = make(1);
    open();
    expect((await outcomeOf(wait({ signal: AbortSignal.abort('why') }))).error).toBe('why');
  });

  test("waiters share one listener, and each gets the signal's reason", async () => {
    const { wait } = make(20);
    const controller = new AbortController();
    const waits = Array.from({ length: 20 }, () => track(wait({ signal: controller.signal, timeout: 10 })));
    expect(listenerCount(controller.signal)).toBe(1);
    controller.abort('why');
    await flush();
    expect([new Set(waits.map(({ error }) => error)), listenerCount(controller.signal)]).toEqual([
      new Set(['why']),
      0,
    ]);
  });

  test('an abort in the tick of the opening does not undo it', async () => {
    const { wait, open } = make(1);
    const controller = new AbortController();
    const waiting = wait({ signal: controller.signal, timeout: 10 });
    open();
    expect(listenerCount(controller.signal)).toBe(0);
    controller.abort();
    await valueOf(waiting);
  });

  test('an opening from an abort listener does not wake the waiter being aborted', async () => {
    const { wait, open } = make(1);
    const controller = new AbortController();
    controller.signal.addEventListener('abort', open);
    const waiting = wait({ signal: controller.signal });
    controller.abort('why');
    expect((await outcomeOf(waiting)).error).toBe('why');
  });

  test('each waiter resumes in its own async context', async () => {
    const { wait, open } = make(2);
    const storage = new AsyncLocalStorage<number>();
    const seen = [1, 2].map((id) => storage.run(id, () => wait().then(() => storage.getStore())));
    storage.run(3, open);
    expect(await valueOf(Promise.all(seen))).toEqual([1, 2]);
  });

  test('bad options are named, and neither arrive nor break anything', async () => {
    const { wait, open } = make(1);
    const signal = AbortSignal.abort();
    expect(await failureOf(wait(5 as any))).toBe('TypeError: options must be an options object, got 5');
    expect(await failureOf(wait(null as any))).toBe('TypeError: options must be an options object, got null');
    expect(await failureOf(wait({ signal, timeout: NaN }))).toBe(
      'RangeError: timeout must be a number, got NaN',
    );
    const waiting = await outcomeOf(wait());
    expect(waiting.state).toBe('pending');
    open();
    await flush();
    expect(waiting.state).toBe('fulfilled');
  });
});
