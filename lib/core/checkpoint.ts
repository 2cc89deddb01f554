import { now } from './clock.js';
import { ConditionVariable } from './condition-variable.js';

const LONGEST_RUN_MS = 5;

/** The callers that have yielded. They share the next 5 ms, in order, because 5 ms for each would starve timers. */
const yielded = /* @__PURE__ */ new ConditionVariable();
/** When `checkpoint` was first called in this turn of the event loop. */
let runStartedAt: number | undefined;
let turn = 0;
let resuming = false;

/** Has `beginTurn` called in the next turn of the event loop: once, however often this is called. */
function requestTurn(): void {
  const requestedIn = turn;
  const begin = (): void => {
    if (turn === requestedIn) void beginTurn();
  };
  try {
    globalThis.setImmediate(begin);
  } catch {
    // Browsers have no `setImmediate`, and in Next's edge runtime it throws.
    setTimeout(begin);
  }
}

async function beginTurn(): Promise<void> {
  turn++;
  runStartedAt = undefined;
  resuming = true;
  while (yielded.hasSleepers && runHasTime()) {
    yielded.notify();
    // That caller does its work before the clock is read again.
    await Promise.resolve();
  }
  resuming = false;
}

function runHasTime(): boolean {
  const time = now();
  if (runStartedAt === undefined) {
    runStartedAt = time;
    requestTurn();
  }
  return time - runStartedAt < LONGEST_RUN_MS;
}

/**
 * Lets timers and I/O run during a hot loop. Hand-offs happen in microtasks, so a loop of them never
 * yields by itself. This resolves at once, unless the event loop has not turned for about 5 ms. Callers
 * that had to wait go on in order, and share each 5 ms.
 *
 * Cancellation: none; it waits only for the callers ahead of it. Fake timers may need advancing.
 */
export function checkpoint(): Promise<void> {
  if (!yielded.hasSleepers && runHasTime()) return Promise.resolve();
  // Asked again, because fake timers may have discarded the first request.
  if (!resuming) requestTurn();
  return yielded.wait();
}
