import { nextTurn, pinMainThread } from './turns.js';
import type { Figures } from './workload.js';

const WARM_UP_MS = 200;
const MEASURE_MS = 400;
const TURN_MS = 20;

/** The mean milliseconds of a run, over turns that add up to at least `ms`. */
async function repeatFor(ms: number, run: () => Promise<unknown>): Promise<number> {
  let spent = 0;
  let runs = 0;
  while (spent < ms) {
    await nextTurn();
    const start = performance.now();
    do {
      await run();
      runs++;
    } while (performance.now() - start < TURN_MS);
    spent += performance.now() - start;
  }
  return spent / runs;
}

/**
 * Times `run`, which does `operations` operations and checks its own result. It takes the mean over the
 * runs, not the best, so that garbage collection is paid for.
 */
export async function timePerOperation(operations: number, run: () => Promise<unknown>): Promise<Figures> {
  pinMainThread();
  await repeatFor(WARM_UP_MS, run);
  return { ns: ((await repeatFor(MEASURE_MS, run)) * 1e6) / operations };
}

/** The time an operation at the `large` size, and as `growth` its ratio to the time at the `small` one. */
export async function timeGrowth(
  small: number,
  large: number,
  run: (size: number) => Promise<unknown>,
): Promise<Figures> {
  const before = await timePerOperation(small, () => run(small));
  const { ns } = await timePerOperation(large, () => run(large));
  return { ns, growth: ns / before.ns };
}

/** Bytes in use on the heap after a full collection. */
export function liveHeap(): number {
  gc!();
  gc!();
  return process.memoryUsage().heapUsed;
}

export function expectEqual(what: string, actual: unknown, expected: unknown): void {
  if (actual !== expected) throw new Error(`${what}: expected ${String(expected)}, got ${String(actual)}`);
}
