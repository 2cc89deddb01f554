// Ending a future early: cancellation, timeouts, and the caller's signal.
import { checkFlag, checkNumber, checkOptions } from '../core/check.js';
import { CancellationError } from '../core/errors.js';
import { waitTimeout } from '../core/failures.js';
import type { WaitOptions } from '../core/types.js';
import { Cutoff } from './cutoff.js';
import { identityOf } from './getter.js';
import { type Cell, countDependents, drain, onSettled, settle, sourcesOf } from './graph.js';
import { isForeign, type Stage } from './stage.js';
import { isSettled, REJECTED } from './state.js';

/** Options of `cancel` and `orTimeout`. */
export interface CancelOptions {
  /** Also cancels each pending source that is left with no other dependent, and so on up. Default false. */
  upstream?: boolean | undefined;
}

/** Tells a future's cancellation from the `CancellationError` of a wait that some work ran into. */
export const cancellations = new WeakSet<object>();

/** The calls of `interrupt` on the stack. An abort listener may cancel another future, so they can nest. */
let activeInterrupts = 0;
const followUps: (() => void)[] = [];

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
  activeInterrupts++;
  try {
    failUpstream(target, error, sourceError);
  } finally {
    activeInterrupts--;
  }
  if (activeInterrupts === 0) for (const followUp of followUps.splice(0)) followUp();
  drain();
}

/** Calls `followUp` now or, from within `interrupt`, when that has reached all of its futures. */
export function afterInterrupts(followUp: () => void): void {
  if (activeInterrupts === 0) followUp();
  else followUps.push(followUp);
}

function failUpstream(target: Cell, error: unknown, sourceError: Error | undefined): void {
  const cells = [target];
  for (const cell of cells) {
    // A source that is still wanted comes up again if its other dependents go too.
    if (isSettled(cell) || (cell !== target && countDependents(cell) > 0)) continue;
    const { extras } = cell;
    // A promise cannot be cancelled.
    if (sourceError) for (const source of sourcesOf(cell)) if (!isForeign(source)) cells.push(source);
    const reason = cell === target ? error : sourceError;
    settle(cell, REJECTED, reason);
    extras?.scopes.forEach((scope) => scope.abort(reason));
  }
}

/** Completes `stage` with `value` in place of the work under way, whose signals abort with `reason`. */
export function interruptWithValue(stage: Stage, value: unknown, reason: unknown): void {
  const scopes = stage.extras?.scopes;
  stage.commit(value);
  scopes?.forEach((scope) => scope.abort(reason));
}

/** Calls `onCutoff` if the signal or timeout of `options` comes before `cell` has settled. */
export function cutOff(cell: Cell, options: WaitOptions, onCutoff: (reason: unknown) => void): void {
  const cutoff = new Cutoff(identityOf(cell), options, onCutoff);
  onSettled(cell, () => cutoff.disarm());
}

/** Gives `expire` a `TimeoutError` after `ms`, or now if that is zero or less, unless `cell` has settled by then. */
export function limitTime(cell: Cell, ms: number, expire: (error: unknown) => void): void {
  checkNumber('ms', ms);
  if (isSettled(cell)) return;
  if (ms > 0) cutOff(cell, { timeout: ms }, expire);
  else expire(waitTimeout(identityOf(cell), ms));
}
