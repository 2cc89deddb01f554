import { inspect } from 'node:util';
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { AbortController as Polyfill } from 'abort-controller';
import { reactive } from 'vue';
import { CountDownLatch, CyclicBarrier, Phaser, type WaitOptions } from '../../lib/index.js';
import { track } from '../support/async.js';
import { outcomeOf } from '../support/outcome.js';
import { advance } from '../support/time.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const name = 'start';
const subjects = {
  CountDownLatch: {
    make: () => new CountDownLatch(1, { name }),
    wait: (latch: any, options?: WaitOptions) => latch.wait(options),
    open: (latch: any) => latch.countDown(),
    state: { name, count: 1, queueLength: 1 },
  },
  CyclicBarrier: {
    make: () => new CyclicBarrier(2, { name }),
    wait: (barrier: any, options?: WaitOptions) => barrier.wait(options),
    open: (barrier: any) => barrier.wait(),
    state: { name, parties: 2, queueLength: 1, isBroken: false },
  },
  Phaser: {
    make: () => new Phaser({ name, parties: 2 }),
    wait: (phaser: any, options?: WaitOptions) => phaser.arriveAndAwaitAdvance(options),
    open: (phaser: any) => phaser.arrive(),
    state: { name, phase: 0, registeredParties: 2, arrivedParties: 1 },
  },
};

describe.each(Object.entries(subjects))('%s', (kind, { make, wait, open, state }) => {
  test('shows its name and state to console.log and JSON.stringify', () => {
    const barrier = make();
    wait(barrier);
    expect(inspect(barrier)).toBe(`${kind} ${inspect(state)}`);
    expect(JSON.stringify(barrier)).toBe(JSON.stringify(state));
  });

  test("works inside Vue's reactive()", async () => {
    const { barrier } = reactive({ barrier: make() });
    const waiting = wait(barrier);
    open(barrier);
    expect((await outcomeOf(waiting)).state).toBe('fulfilled');
  });

  test.each(['before', 'during'])("takes a polyfill's signal, aborted %s the wait", async (when) => {
    const controller = new Polyfill();
    if (when === 'before') controller.abort();
    const barrier = make();
    const waiting = wait(barrier, { signal: controller.signal as AbortSignal });
    controller.abort();
    expect((await outcomeOf(waiting)).error.name).toBe('AbortError');
    if (barrier instanceof CyclicBarrier) expect(barrier.isBroken).toBe(true);
    if (barrier instanceof Phaser) expect(barrier.arrivedParties).toBe(1);
  });

  test("has the user's call in the stack of a TimeoutError", async () => {
    const usersFunction = async () => void (await wait(make(), { timeout: 10 }));
    const waiting = track(usersFunction());
    await advance(10);
    expect(waiting.error.stack).toMatch(/^TimeoutError[^]*usersFunction/);
  });
});
