// Functions that run later: the `*Async` stages and suppliers. Each is called from a continuation that was
// attached in its submitter's code, which is what carries the submitter's async context to it.
import { AbortScope, subscribe, unsubscribe } from '../core/abort.js';
import { checkFunction, checkNumber, checkOptions, checkWait } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import { drain, extrasOf, FULFILLED, Link, observe, onSettled, REJECTED, settle } from './graph.js';
import { interrupt } from './interrupt.js';
import { DEFERRED, FOREIGN, type Stage, type StageFunction, stageFor } from './stage.js';
import type { Executor, Supplier, SupplyOptions } from './types.js';

/** A task knows its stage, so that a delay can end with it. */
type Task = (() => unknown) & { stage?: Stage };

/** The default executor. Tasks are handed over in a microtask already. */
export const direct: Executor = (task) => task();

/** Makes `stage` call its function on `executor`. */
export function defer(stage: Stage, executor: Executor): void {
  checkFunction('executor', executor);
  const fn = stage.fn!;
  stage.shape |= DEFERRED;
  void new Promise<[number, unknown]>((resolve) => (stage.fn = resolve as StageFunction)).then((input) =>
    execute(stage, executor, () => stage.call(fn, ...input)),
  );
}

/** Completes `stage` with what `supplier` gives. Resolves when the executor has finished with it. */
export function supply(
  stage: Stage,
  supplier: Supplier<unknown>,
  executor: Executor,
  scope: AbortScope,
): Promise<unknown> {
  const extras = extrasOf(stage);
  extras.scopes.push(scope);
  const work = (): Stage | undefined => {
    let state = FULFILLED;
    let result;
    try {
      result = supplier(scope);
    } catch (error) {
      state = REJECTED;
      result = error;
    }
    const inner = state === FULFILLED ? stageFor(result, stage) : undefined;
    if (stage.isDecided) {
      if (inner) observe(inner);
    } else if (inner) {
      // A link, because the stage may be waiting for a source of its own as well.
      extras.links.push(new Link([inner], () => settle(stage, inner.state, inner.outcome)));
    } else {
      settle(stage, state, result);
    }
    return inner;
  };
  return Promise.resolve().then(() => execute(stage, executor, work));
}

/** `supply` with a caller's arguments, which it checks. */
export function supplyWith(
  stage: Stage,
  supplier: Supplier<unknown>,
  options: SupplyOptions | undefined,
): void {
  checkFunction('supplier', supplier);
  checkOptions(options);
  const { executor = direct, signal } = options ?? {};
  checkFunction('executor', executor);
  if (signal?.aborted) return interrupt(stage, signal.reason);
  checkWait({ signal });
  if (stage.isDecided) return;
  if (signal) {
    const subscriber = { abort: (reason: unknown) => interrupt(stage, reason) };
    subscribe(signal, subscriber);
    onSettled(stage, () => unsubscribe(signal, subscriber));
  }
  void supply(stage, supplier, executor, new AbortScope());
}

/** Hands `work`, which returns what it waits for, to `executor`. An executor that fails, fails the stage. */
function execute(stage: Stage, executor: Executor, work: () => Stage | undefined): unknown {
  if (stage.isDecided) return;
  if (executor === direct) return (work(), drain());
  let started = false;
  const task: Task = () => {
    if (started || stage.isDecided) return;
    started = true;
    const inner = work();
    // Cancelling does not stop the work behind a promise, so that keeps its slot. A future is let go of.
    const finished =
      inner &&
      new Promise<void>((resolve) => {
        if (inner.shape === FOREIGN) new Link([inner], () => resolve());
        else onSettled(stage, resolve);
      });
    drain();
    return finished;
  };
  task.stage = stage;
  return new Promise((adopt) => adopt(executor(task))).catch((error) => interrupt(stage, error));
}

export function delayed(ms: number, executor: Executor): Executor {
  checkNumber('ms', ms);
  checkFunction('executor', executor);
  return (task: Task) =>
    new Promise<void>((resolve) => {
      const alarm = new Alarm(resolve).set(now() + ms);
      if (task.stage) onSettled(task.stage, () => alarm.clear());
    }).then(() => executor(task));
}
