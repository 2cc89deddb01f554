// Functions that run later: the `*Async` stages and suppliers. Each is called from a `then` callback that was
// attached while the user's call was on the stack. That is how it gets the user's async context.
import { AbortScope, abortReason } from '../core/abort.js';
import { checkFunction, checkNumber, checkOptions, checkWait } from '../core/check.js';
import { type MaybeLimiter, SUBMIT } from '../core/executor.js';
import { sleep } from '../core/sleep.js';
import {
  drain,
  extrasOf,
  Link,
  type Membership,
  observe,
  onSettled,
  runAs,
  running,
  settle,
} from './graph.js';
import { cutOff, interrupt } from './interrupt.js';
import { DEFERRED, runsOn } from './shape.js';
import { isForeign, type Stage, type StageFunction, stageFor } from './stage.js';
import { FULFILLED, isDecided, isSettled, REJECTED, type SettledState, type Settlement } from './state.js';

/**
 * Decides when a task runs. A limiter from `createLimiter` or `p-limit` is one. The task never fails, and
 * returns a promise if its work goes on. If the executor throws or rejects, the stage fails with that error.
 */
export type Executor = (task: () => unknown) => unknown;

/** Work that can be asked to stop through the `signal` that it receives. */
export type Supplier<T> = (context: { readonly signal: AbortSignal }) => T | PromiseLike<T>;

/** Options of `supplyAsync`, `runAsync` and `completeAsync`. */
export interface SupplyOptions {
  /** Where the supplier runs. By default, in a microtask. */
  executor?: Executor | undefined;
  /** Fails the future with `signal.reason`, and aborts the supplier's own signal. */
  signal?: AbortSignal | undefined;
}

/** A task knows its stage, so that it can leave a delay or a limiter's queue when the stage settles. */
type StageTask = (() => unknown) & { stage?: Stage };

/** The default executor. Tasks are handed over in a microtask already. */
export const direct: Executor = (task) => task();

/** What a supplier is given. The signal is made on first use. It is an own property, so a spread keeps it. */
function contextOf(scope: AbortScope): { readonly signal: AbortSignal } {
  return {
    get signal() {
      return scope.signal;
    },
  };
}

/** Makes `stage` call its function on `executor`. */
export function defer(stage: Stage, executor: Executor): void {
  checkFunction('executor', executor);
  const { shape, fn, member } = stage;
  member?.addTask();
  const ready = new Promise<Settlement>((resolve) => {
    const receive = (state: SettledState, outcome: unknown): void => {
      if (!runsOn(shape, state)) return void settle(stage, state, outcome);
      member?.taskIsReady();
      resolve({ state, outcome });
    };
    stage.shape = DEFERRED;
    stage.fn = receive as StageFunction;
  });
  void ready.then(({ state, outcome }) => {
    stage.shape = shape;
    return execute(stage, member, executor, () => stage.call(fn!, state, outcome));
  });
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
  // A supplier is a child's work only if that child made the future and also gave it the supplier.
  const member = stage.member?.sharesOwnerWith(running.member) ? stage.member : undefined;
  member?.addTask(scope);
  member?.taskIsReady();
  const work = (): Stage | undefined => {
    let state: SettledState = FULFILLED;
    let result;
    try {
      result = runAs(member, () => supplier(contextOf(scope)));
    } catch (error) {
      state = REJECTED;
      result = error;
    }
    const inner = state === FULFILLED ? stageFor(result, stage) : undefined;
    if (inner && member) member.functionReturned(inner);
    else if (inner) stage.member?.follow(inner);
    if (isDecided(stage)) {
      if (inner) observe(inner);
    } else if (inner) {
      // A link, because the stage may be waiting for a source of its own as well.
      const passOn = ({ state, outcome }: Settlement): void => void settle(stage, state, outcome);
      extras.links.push(new Link([inner], passOn, stage.member));
    } else {
      settle(stage, state, result);
    }
    return inner;
  };
  return Promise.resolve().then(() => execute(stage, member, executor, work));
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
  if (signal?.aborted) return interrupt(stage, abortReason(signal));
  checkWait({ signal });
  if (isDecided(stage)) return;
  if (signal) cutOff(stage, { signal }, (reason) => interrupt(stage, reason));
  void supply(stage, supplier, executor, new AbortScope());
}

/**
 * Hands `work` to `executor`. If the executor fails, so does the stage.
 * @param work Calls the user's function, and returns the thenable that it gave, if any.
 */
function execute(
  stage: Stage,
  member: Membership | undefined,
  executor: Executor,
  work: () => Stage | undefined,
): unknown {
  const isStillWanted = (): boolean => {
    member?.stopIfAbandoned();
    return !isDecided(stage);
  };
  if (!isStillWanted()) return;
  if (executor === direct) {
    member?.taskBegins();
    work();
    return drain();
  }
  let started = false;
  const task: StageTask = () => {
    if (started || !isStillWanted()) return;
    started = true;
    member?.taskBegins();
    const inner = work();
    // The work behind a promise goes on after a cancellation, so it keeps the executor's slot. A future that
    // nobody waits for any more may never settle, so there the slot is freed when the stage has settled.
    const finished = inner && whenSettled(isForeign(inner) ? inner : stage);
    drain();
    return finished;
  };
  task.stage = stage;
  return new Promise((adopt) => adopt(submit(executor, task))).catch((error) => interrupt(stage, error));
}

/** Gives `task` to `executor`. If that is a limiter from `createLimiter`, the task leaves it when its stage settles. */
function submit(executor: Executor & MaybeLimiter, task: StageTask): unknown {
  const { stage } = task;
  const submitToLimiter = executor[SUBMIT];
  if (!stage || !submitToLimiter) return executor(task);
  // The stage may have settled just as a delay ended.
  if (isDecided(stage)) return;
  const submission = submitToLimiter.call(executor, task);
  onSettled(stage, () => submission.withdraw(stage.state === REJECTED ? stage.outcome : undefined));
  // A withdrawal is no failure, and an executor around this one may not expect a rejection.
  return submission.result.catch((error) => {
    if (!isSettled(stage)) throw error;
  });
}

/** Resolves when `stage` has settled. It is not a dependent, so upstream cancellation still reaches the stage. */
function whenSettled(stage: Stage): Promise<void> {
  return new Promise((resolve) => onSettled(stage, resolve));
}

export function delayed(ms: number, executor: Executor): Executor {
  checkNumber('ms', ms);
  checkFunction('executor', executor);
  return (task: StageTask) => {
    const unwanted = new AbortScope();
    const delay = sleep(ms, { signal: unwanted.signal });
    const { stage } = task;
    if (stage) onSettled(stage, () => unwanted.abort(null));
    // The promise must settle in either case: an executor around this one is holding a slot for it.
    return delay.then(
      () => submit(executor, task),
      () => {},
    );
  };
}
