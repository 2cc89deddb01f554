// Cancelling or timing out a future settles it at once, but the work that it was waiting for goes on. A
// TaskGroup answers for that work, and finds out here when it has stopped.
import { isThenable } from '../core/check.js';
import { type Cell, countDependents, onSettled, sourcesOf } from './graph.js';
import { isForeign, stageOf } from './stage.js';
import { isSettled } from './state.js';

/** For each future that was cut short: resolves when the promises that it left behind have settled. */
const leftBehind = new WeakMap<Cell, Promise<unknown> | undefined>();

/** While `callAndWatch` calls a task: the futures that it has given a supplier. */
let supplied: Set<Cell> | undefined;

/** Resolves when `cell` has settled. It is no dependent, so upstream cancellation still reaches the cell. */
export function whenSettled(cell: Cell): Promise<void> {
  return new Promise((resolve) => onSettled(cell, resolve));
}

export function noteSupplier(cell: Cell): void {
  supplied?.add(cell);
}

/** Call it just before `cell` is cut short. What it leaves behind is also the work of `target`, which caused that. */
export function noteCutShort(cell: Cell, target: Cell = cell): void {
  const promises = sourcesOf(cell).filter(isForeign).map(whenSettled);
  if (!promises.length) return void leftBehind.set(target, leftBehind.get(target));
  const work = Promise.all(promises);
  leftBehind.set(target, Promise.all([leftBehind.get(target), work]));
  leftBehind.set(cell, work);
}

/** Calls `task`. If that returns a pending future, `onFuture` gets a promise of the end of the work behind it. */
export function callAndWatch<R>(task: () => R, onFuture: (stopped: Promise<void>) => void): R {
  const started = (supplied = new Set<Cell>());
  try {
    const result = task();
    const future = isThenable(result) && stageOf(result);
    if (future && !isSettled(future)) onFuture(whenStopped(future, started));
    return result;
  } finally {
    supplied = undefined;
  }
}

async function whenStopped(future: Cell, started: Set<Cell>): Promise<void> {
  // The task's own part of the graph is what upstream cancellation would reach. The rest is shared.
  const own = new Set([future]);
  for (const cell of own) {
    for (const source of sourcesOf(cell)) if (countDependents(source) === 1) own.add(source);
  }
  await whenSettled(future);
  // Otherwise those that are still pending have only lost a race.
  if (![...own].some((cell) => leftBehind.has(cell))) return;
  for (const cell of own) {
    if (started.has(cell)) await whenSettled(cell);
    await leftBehind.get(cell);
  }
}
