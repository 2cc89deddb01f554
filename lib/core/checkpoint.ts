import { now } from './clock.js';

const LONGEST_RUN_MS = 5;

/** When `checkpoint` was first called in this turn of the event loop. */
let runStartedAt: number | undefined;

function endRun(): void {
  runStartedAt = undefined;
}

function onNextTurn(callback: () => void): void {
  if (typeof setImmediate === 'function') setImmediate(callback);
  else setTimeout(callback);
}

/**
 * Lets timers and I/O run during a hot loop. Hand-offs happen in microtasks, so a loop of them never
 * yields by itself. This resolves at once, unless the event loop has not turned for about 5 ms.
 *
 * Cancellation: none; it waits for one turn at most. Fake timers may need advancing for that turn.
 */
export function checkpoint(): Promise<void> {
  const time = now();
  if (runStartedAt === undefined) {
    runStartedAt = time;
    onNextTurn(endRun);
  }
  if (time - runStartedAt < LONGEST_RUN_MS) return Promise.resolve();
  // A callback of its own, because fake timers may have discarded the one above.
  return new Promise((resolve) =>
    onNextTurn(() => {
      endRun();
      resolve();
    }),
  );
}
