import { badArgument, checkFlag, checkFunction, checkNumber, checkOptions } from '../core/check.js';
import type { DeadlockError } from '../core/errors.js';
import { dispose } from '../core/hold.js';
import { hostProcess } from '../core/platform.js';
import { sleep } from '../core/sleep.js';
import { setTracer } from '../core/trace.js';
import { Ledger } from './ledger.js';
import { mermaidOf } from './mermaid.js';
import { enableMetrics, timekeeper } from './metrics.js';
import { type PrimitiveSnapshot, snapshotOf } from './snapshot.js';
import { textOf } from './text.js';
import { Watchdog } from './watchdog.js';

/** Options of `enableDiagnostics`. */
export interface DiagnosticsOptions {
  /** Hears of each deadlock once. By default its message goes to `console.error`. */
  onDeadlock?: ((error: DeadlockError) => void) | undefined;
  /** Milliseconds that a cycle must last to count as a deadlock. Default 1,000; `Infinity` looks for none. */
  deadlockAfter?: number | undefined;
  /** Also fails the youngest waiter of the cycle with the error, so that the rest can go on. Default false. */
  rejectDeadlocks?: boolean | undefined;
}

/** What `enableDiagnostics` returns. */
export interface Diagnostics {
  /** Undoes that call. Diagnostics is off once every call has been undone. A second call does nothing. */
  dispose(): void;
  /** Disposes at the end of the block: `using diagnostics = enableDiagnostics()`. */
  [Symbol.dispose](): void;
}

let ledger: Ledger | undefined;
/** One for each call of `enableDiagnostics` that has not been undone. */
const users = new Set<{ watchdog: Watchdog | undefined }>();

/** With nothing left to run, no cycle can end by itself, however young it is. */
function searchBeforeExit(): void {
  for (const { watchdog } of users) {
    // Breaking one deadlock may uncover the next, and only another turn brings another `beforeExit`.
    if (watchdog?.search(Infinity)) void sleep(0);
  }
}

function explainExit(): void {
  const primitives = snapshot();
  if (primitives.some(({ waiters }) => waiters.length)) {
    console.error(`unpark: the process is exiting with calls still waiting\n${textOf(primitives)}`);
  }
}

function switchOn(): Ledger {
  ledger = new Ledger(timekeeper!);
  setTracer(ledger);
  hostProcess()?.on?.('beforeExit', searchBeforeExit).on('exit', explainExit);
  return ledger;
}

function switchOff(): void {
  ledger?.close();
  ledger = undefined;
  setTracer(timekeeper);
  hostProcess()?.off?.('beforeExit', searchBeforeExit).off('exit', explainExit);
}

/**
 * Starts recording who holds and who waits, reporting deadlocks, explaining an exit that strands waiters,
 * and publishing as `enableMetrics` does. Call it at start-up: it knows nothing of earlier holds and waits.
 *
 * Each call to a primitive then reads a stack trace. It keeps neither the process nor a primitive alive.
 *
 * Cancellation: none of its own. With `rejectDeadlocks` it fails a wait as an abort would.
 */
export function enableDiagnostics(options?: DiagnosticsOptions): Diagnostics {
  checkOptions(options);
  const {
    onDeadlock = (error: Error) => console.error(`unpark: ${error.message}`),
    deadlockAfter = 1000,
    rejectDeadlocks = false,
  } = options ?? {};
  checkFunction('onDeadlock', onDeadlock);
  checkNumber('deadlockAfter', deadlockAfter, 0);
  checkFlag('rejectDeadlocks', rejectDeadlocks);

  const metrics = enableMetrics();
  const records = ledger ?? switchOn();
  const watchdog =
    deadlockAfter < Infinity ? new Watchdog(records, deadlockAfter, rejectDeadlocks, onDeadlock) : undefined;
  const user = { watchdog };
  users.add(user);
  const end = (): void => {
    watchdog?.stop();
    if (users.delete(user) && !users.size) switchOff();
    metrics.dispose();
  };
  return { dispose: end, [dispose]: end };
}

/** Each primitive that has holders or waiters now, as plain data fit for JSON. Empty while diagnostics is off. */
export function snapshot(): PrimitiveSnapshot[] {
  return snapshotOf(ledger?.busy ?? []);
}

function checked(primitives: readonly PrimitiveSnapshot[]): readonly PrimitiveSnapshot[] {
  if (Array.isArray(primitives)) return primitives as readonly PrimitiveSnapshot[];
  throw badArgument('primitives', 'the array that snapshot() returns', primitives);
}

/** A snapshot, by default a new one, as text. It lists the first 20 holders and waiters of each primitive. */
export function formatSnapshot(primitives?: readonly PrimitiveSnapshot[]): string {
  if (primitives !== undefined) return textOf(checked(primitives));
  return ledger ? textOf(snapshot()) : 'Diagnostics is off: call enableDiagnostics() at start-up.';
}

/** A snapshot, by default a new one, as a Mermaid wait-for graph. Names and keys in it stay text. */
export function toMermaid(primitives: readonly PrimitiveSnapshot[] = snapshot()): string {
  return mermaidOf(checked(primitives));
}
