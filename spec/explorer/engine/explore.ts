import { Ordering, type Pace } from './ordering.js';
import type { Library, Scenario } from './scenario.js';
import { installClock } from './virtual.js';

const PACES: readonly Pace[] = ['after every step', 'anywhere'];

/** Decides each move of an ordering, and whether there is another ordering to run. */
export interface Strategy {
  choose(count: number): number;
  next(): boolean;
}

/** Every ordering once, depth first. Promises cannot be rewound, so each is replayed from the start. */
export function exhaustive(): Strategy {
  const path: { choice: number; count: number }[] = [];
  let depth = 0;
  return {
    choose: (count) => (path[depth++] ??= { choice: 0, count }).choice,
    next() {
      depth = 0;
      while (path.length > 0 && ++path.at(-1)!.choice === path.at(-1)!.count) path.pop();
      return path.length > 0;
    },
  };
}

/** `size` random orderings, the same ones each time. */
export const sample = (size: number) => (): Strategy => {
  let seed = 1;
  let left = size;
  return {
    choose: (count) => Math.floor(((seed = (seed * 48271) % 2147483647) / 2147483647) * count),
    next: () => --left > 0,
  };
};

/** Runs the scenario at both paces, and gives the number of orderings. Rejects with a trace at a fault. */
export async function explore(library: Library, scenario: Scenario, plan: () => Strategy): Promise<number> {
  let ordering: Ordering;
  let count = 0;
  // From here on this runs in promise jobs, which `Ordering` relies on to tell when they have all run.
  await undefined;
  const restoreClock = installClock(() => ordering.clock);
  try {
    for (const pace of PACES) {
      const strategy = plan();
      do {
        ordering = new Ordering(scenario, pace);
        await ordering.run(library, strategy.choose);
        // Node keeps rejected promises, and reports the unhandled ones, only until the loop turns.
        if (++count % 500 === 0) await new Promise((resolve) => setImmediate(resolve));
      } while (strategy.next());
    }
  } finally {
    restoreClock();
  }
  return count;
}
