// random-groups.ts has the programs and the rules. Jest also fails this test if a rejection goes unhandled.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import * as unpark from '../../lib/index.js';
import { play, programOf } from './random-groups.js';

const PROGRAMS = 1500;

beforeEach(() => void jest.useFakeTimers({ doNotFake: ['setImmediate', 'nextTick'] }));
afterEach(() => void jest.useRealTimers());

async function runAllTimers() {
  await nextTurn();
  while (jest.getTimerCount() > 0) {
    jest.advanceTimersToNextTimer();
    await nextTurn();
  }
}

test('random chains end after an abort, stay inside their group, and abort nothing outside', async () => {
  const total = { begun: 0, aborted: 0, endedByAbort: 0 };
  for (let seed = 1; seed <= PROGRAMS; seed++) {
    const played = play(unpark, programOf(seed));
    await runAllTimers();
    if (!played.outcome) total.endedByAbort++;
    played.abort();
    await runAllTimers();
    expect({ seed, hasEnded: !!played.outcome, faults: played.faults }).toEqual({
      seed,
      hasEnded: true,
      faults: [],
    });
    total.begun += played.begun;
    total.aborted += played.aborted;
  }
  // The programs must reach the cases that the rules are about.
  expect(total.begun).toBeGreaterThan(PROGRAMS);
  expect(total.aborted).toBeGreaterThan(PROGRAMS / 10);
  expect(total.endedByAbort).toBeGreaterThan(PROGRAMS / 20);
});
