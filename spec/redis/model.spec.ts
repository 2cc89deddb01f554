// The local classes are the model: after each step, the same calls must have been granted on Redis.
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { type Guard, KeyedMutex, Semaphore } from '../../lib/index.js';
import { flush, track, type Tracked } from '../support/async.js';
import { describeRedis, Rig, until } from './support/rig.js';

type Step<R> = { request: R } | { end: number };
type Acquire<R> = (request: R, signal: AbortSignal) => Promise<Guard>;

const stepsOf = <R>(request: fc.Arbitrary<R>): Step<R>[][] =>
  fc.sample(
    fc.array(fc.oneof(fc.record({ request }), fc.record({ end: fc.nat() })), {
      minLength: 25,
      maxLength: 25,
    }),
    {
      seed: 6,
      numRuns: 12,
    },
  );

describeRedis('against the local classes', () => {
  const rig = new Rig();

  /** `roundTrip` resolves once Redis has run what the client had sent. */
  async function compare<R>(steps: Step<R>[], sides: Acquire<R>[], roundTrip: () => Promise<unknown>) {
    const calls: { stop: AbortController; waits: Tracked<Guard>[] }[] = [];
    const states = (side: number) => calls.map(({ waits }) => waits[side]!.state).join();
    const end = ({ stop, waits }: (typeof calls)[number]) => {
      stop.abort();
      for (const wait of waits) wait.value?.release();
    };
    const agree = async () => {
      await flush();
      await roundTrip();
      await until(() => states(0) === states(1), 2000).catch(() => {});
      expect(states(1)).toBe(states(0));
    };
    for (const step of steps) {
      if ('request' in step) {
        const stop = new AbortController();
        calls.push({ stop, waits: sides.map((acquire) => track(acquire(step.request, stop.signal))) });
      } else if (calls.length > 0) {
        end(calls.splice(step.end % calls.length, 1)[0]!);
      }
      await agree();
    }
    calls.reverse().forEach(end);
    await rig.idle();
  }

  test('sets of keys, with releases and withdrawals', async () => {
    const remote = await rig.locks();
    for (const steps of stepsOf(
      fc.array(fc.constantFrom('a', 'b', 'c', 'd'), { minLength: 1, maxLength: 3 }),
    )) {
      const sides = [new KeyedMutex<string>(), remote].map(
        (locks): Acquire<string[]> =>
          (keys, signal) =>
            locks.lockAll(keys, { signal }),
      );
      await compare(steps, sides, () => remote.withLock('unrelated', () => {}));
    }
  });

  test('weights, with releases and withdrawals', async () => {
    const remote = await rig.semaphore(4);
    for (const steps of stepsOf(fc.integer({ min: 0, max: 4 }))) {
      const sides = [new Semaphore(4), remote].map(
        (semaphore): Acquire<number> =>
          (weight, signal) =>
            semaphore.acquire({ weight, signal }),
      );
      await compare(steps, sides, async () => (await remote.tryAcquire({ weight: 0 }))?.release());
    }
  });
});
