import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { Alarm, backgroundTimer, now } from '../../lib/core/clock.js';
import { checkpoint, sleep } from '../../lib/core/index.js';
import { flush, listenerCount, track } from '../support/async.js';

const DAY = 86_400_000;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

describe('the clock', () => {
  test('counts the step back to fake timers as no time passing', () => {
    jest.useRealTimers();
    const before = now();
    jest.useFakeTimers();
    expect(now() - before).toBeGreaterThanOrEqual(0);
    expect(now() - before).toBeLessThan(0.01);
    const start = now();
    jest.advanceTimersByTime(7);
    expect(now() - start).toBe(7);
  });

  test('counts any backward step as no time passing', () => {
    jest.advanceTimersByTime(100);
    const before = now();
    jest.spyOn(performance, 'now').mockReturnValue(40);
    expect(now()).toBe(before);
  });

  test.each([DAY, -DAY])('ignores a jump of the wall clock by %d ms', async (jump) => {
    const slept = track(sleep(100));
    jest.setSystemTime(Date.now() + jump);
    await jest.advanceTimersByTimeAsync(99);
    expect(slept.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(1);
    expect(slept.state).toBe('fulfilled');
  });
});

describe('an alarm', () => {
  test('whose timer fires 1 ms early neither rings early nor stalls', () => {
    const setTimer = globalThis.setTimeout;
    jest.spyOn(globalThis, 'setTimeout').mockImplementationOnce((run, ms) => setTimer(run, ms - 1));
    const ring = jest.fn();
    new Alarm(ring).set(now() + 10);
    jest.advanceTimersByTime(9);
    expect(ring).not.toHaveBeenCalled();
    jest.advanceTimersByTime(1);
    expect(ring).toHaveBeenCalledTimes(1);
  });

  test('rings after 30 days, on timers that Node accepts', () => {
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    const ring = jest.fn();
    new Alarm(ring).set(now() + 30 * DAY);
    jest.advanceTimersByTime(30 * DAY - 1);
    expect(ring).not.toHaveBeenCalled();
    jest.advanceTimersByTime(1);
    expect(ring).toHaveBeenCalledTimes(1);
    expect(setTimer.mock.calls.map(([, ms]) => ms)).toEqual([2 ** 31 - 1, 30 * DAY - (2 ** 31 - 1)]);
  });

  test('gives Node no negative delay, which it warns about', () => {
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    new Alarm(() => {}).set(now() - 5);
    expect(setTimer.mock.calls[0][1]).toBe(0);
  });

  test('keeps its timer when set to the same time, unless it has rung or been cleared', () => {
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    const ring = jest.fn();
    const deadline = now() + 5;
    const alarm = new Alarm(ring).set(deadline).set(deadline);
    expect(setTimer).toHaveBeenCalledTimes(1);
    alarm.clear();
    alarm.set(deadline);
    jest.advanceTimersByTime(5);
    alarm.set(deadline);
    jest.advanceTimersByTime(1);
    expect(ring).toHaveBeenCalledTimes(2);
  });

  test('keeps only its last setting, and no timer for Infinity', () => {
    const alarm = new Alarm(() => {}).set(now() + 1).set(now() + 2);
    expect(jest.getTimerCount()).toBe(1);
    alarm.set(Infinity);
    expect(jest.getTimerCount()).toBe(0);
  });
});

test('a background timer keeps no process alive, takes any delay, and can be cleared', () => {
  const setTimer = jest.spyOn(globalThis, 'setTimeout');
  const ring = jest.fn();
  backgroundTimer(4.5, ring);
  const clear = backgroundTimer(30 * DAY, ring);
  expect(setTimer.mock.calls.map(([, ms]) => ms)).toEqual([5, 2 ** 31 - 1]);
  expect(setTimer.mock.results.map(({ value }: any) => value.hasRef())).toEqual([false, false]);
  clear();
  jest.runAllTimers();
  expect(ring).toHaveBeenCalledTimes(1);
});

describe('sleep', () => {
  test.each([0, -1])('of %d ms still waits for a later turn', async (ms) => {
    const slept = track(sleep(ms));
    await flush();
    expect(slept.state).toBe('pending');
    await jest.advanceTimersByTimeAsync(0);
    expect(slept.state).toBe('fulfilled');
  });

  test('leaves no listener when it ends', async () => {
    const { signal } = new AbortController();
    const slept = track(sleep(5, { signal }));
    await jest.advanceTimersByTimeAsync(5);
    expect([slept.state, listenerCount(signal)]).toEqual(['fulfilled', 0]);
  });

  test.each([1000, Infinity])('of %d ms is ended by an abort, and leaves no timer', async (ms) => {
    const controller = new AbortController();
    const slept = sleep(ms, { signal: controller.signal });
    controller.abort('stop');
    await expect(slept).rejects.toBe('stop');
    expect(jest.getTimerCount()).toBe(0);
  });

  test('rejects for a signal that has aborted, or a bad argument, and sets no timer', async () => {
    await expect(sleep(1, { signal: AbortSignal.abort('early') })).rejects.toBe('early');
    await expect(sleep(NaN)).rejects.toThrow('ms must be a number, got NaN');
    await expect(sleep(1, 5 as any)).rejects.toThrow('options must be an options object, got 5');
    expect(jest.getTimerCount()).toBe(0);
  });
});

describe('checkpoint', () => {
  /** Time that passes with no turn of the event loop. */
  const stall = (ms) => jest.spyOn(performance, 'now').mockReturnValue(performance.now() + ms);
  const resolvesAtOnce = async () => {
    const passed = track(checkpoint());
    await flush();
    return passed.state === 'fulfilled';
  };
  afterEach(() => jest.runAllTimersAsync());

  test('resolves at once for 5 ms, then lets the loop turn, then starts afresh', async () => {
    expect(await resolvesAtOnce()).toBe(true);
    stall(4);
    expect(await resolvesAtOnce()).toBe(true);
    expect(jest.getTimerCount()).toBe(1);
    stall(1);
    const yielded = track(checkpoint());
    await flush();
    expect(yielded.state).toBe('pending');
    await jest.runAllTimersAsync();
    expect(yielded.state).toBe('fulfilled');
    expect(await resolvesAtOnce()).toBe(true);
  });

  test('shares each 5 ms among 20 busy tasks, in turn', async () => {
    let time = performance.now();
    jest.spyOn(performance, 'now').mockImplementation(() => time);
    const steps: number[] = [];
    const task = async (_: unknown, id: number) => {
      for (let round = 0; round < 4; round++) {
        await checkpoint();
        steps.push(id);
        time++;
      }
    };
    void Array.from({ length: 20 }, task);
    await flush();
    const stepsInTurn: number[] = [];
    const requested = jest.spyOn(globalThis, 'setImmediate');
    while (steps.length < 80) {
      const before = steps.length;
      jest.runOnlyPendingTimers();
      await flush();
      stepsInTurn.push(steps.length - before);
    }
    expect(new Set(stepsInTurn.slice(0, -1))).toEqual(new Set([5]));
    expect(new Set(steps.slice(40, 60)).size).toBe(20);
    expect(requested).toHaveBeenCalledTimes(stepsInTurn.length);
  });

  test('uses a timer where setImmediate is a stub that throws', () => {
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    jest.spyOn(globalThis, 'setImmediate').mockImplementation(() => {
      throw new Error('not supported in the Edge Runtime');
    });
    void checkpoint();
    expect(setTimer).toHaveBeenCalledTimes(1);
  });

  test('does not count time in which the loop turned', async () => {
    await checkpoint();
    await jest.advanceTimersByTimeAsync(100);
    expect(await resolvesAtOnce()).toBe(true);
  });

  test('recovers when fake timers discarded its callback', async () => {
    await checkpoint();
    jest.clearAllTimers();
    stall(10);
    const yielded = checkpoint();
    await jest.runAllTimersAsync();
    await yielded;
    expect(await resolvesAtOnce()).toBe(true);
  });

  test('sets no timer where there is setImmediate, which is not clamped to a millisecond', () => {
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    void checkpoint();
    expect(setTimer).not.toHaveBeenCalled();
  });

  test('uses a timer where there is no setImmediate', async () => {
    const { setImmediate } = globalThis;
    const setTimer = jest.spyOn(globalThis, 'setTimeout');
    (globalThis as any).setImmediate = undefined;
    void checkpoint();
    globalThis.setImmediate = setImmediate;
    expect(setTimer).toHaveBeenCalledTimes(1);
  });
});
