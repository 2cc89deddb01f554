// Ending a future against its will: cancellation, timeouts, and the caller's signal.
import { checkFlag, checkNumber, checkOptions } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { CancellationError } from '../core/errors.js';
import { type Cell, countDependents, drain, onSettled, REJECTED, settle } from './graph.js';
import type { CancelOptions } from './types.js';

/** Tells a future's cancellation from the `CancellationError` of a wait that some work ran into. */
export const cancellations = new WeakSet<object>();

export function cancellation(label: string, options?: ErrorOptions): CancellationError {
  const error = new CancellationError(`${label} was cancelled`, options);
  cancellations.add(error);
  return error;
}

/** The checked `upstream` option. */
export function upstreamOf(options: CancelOptions | undefined): boolean {
  checkOptions(options);
  return checkFlag('upstream', options?.upstream ?? false);
}

/**
 * Fails `target` and aborts its suppliers. Given `sourceError`, it does the same with that error to each
 * source that is left with no dependent, and so on up.
 */
export function interrupt(target: Cell, error: unknown, sourceError?: Error): void {
  const cells = [target];
  for (const cell of cells) {
    // A source that is still wanted comes up again if its other dependents go too.
    if (cell.state || (cell !== target && countDependents(cell) > 0)) continue;
    const { extras } = cell;
    if (sourceError) {
      if (cell.source) cells.push(cell.source);
      for (const { sources } of extras?.links ?? []) for (const source of sources) cells.push(source);
    }
    const reason = cell === target ? error : sourceError;
    settle(cell, REJECTED, reason);
    extras?.scopes.forEach((scope) => scope.abort(reason));
  }
  drain();
}

/** Calls `expire` after `ms`, or now if that is zero or less, unless `cell` has settled by then. */
export function limitTime(cell: Cell, ms: number, expire: () => void): void {
  checkNumber('ms', ms);
  if (cell.state) return;
  if (ms <= 0) return expire();
  const alarm = new Alarm(expire).set(now() + ms);
  onSettled(cell, () => alarm.clear());
}
