import { AbortScope, keepSignalInSpread } from '../core/abort.js';
import { checkFunction, checkLimit } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { Hold } from '../core/hold.js';
import { identify, type Identity } from '../core/identity.js';
import { Permits } from '../core/gate.js';
import { present } from '../core/present.js';
import { fromHere } from '../core/trace.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import { CompletableFuture } from './completable-future.js';
import { Cutoff, rejectWith } from './cutoff.js';
import { type Executor, type Supplier, supply } from './execution.js';
import { type Cell, countDependents, observe, onSettled } from './graph.js';
import { cancellations } from './interrupt.js';
import { REJECTED } from './state.js';
import { callAndWatch } from './unfinished-work.js';

/** Options of `TaskGroup.run`. Here `signal` and `timeout` cover the whole run. */
export interface TaskGroupOptions extends WaitOptions, NameOptions {
  /** How many children run at once; the body is not counted. Default unlimited. */
  concurrency?: number | undefined;
}

/** A child's place under `concurrency`. */
class ChildSlot extends Hold<number> {
  constructor(private readonly child: Cell) {
    super(1);
  }

  /** Tells diagnostics that the spawner, though it made this wait, is not held up by it. */
  get unawaited(): boolean {
    return countDependents(this.child) === 0;
  }
}

/**
 * Work that ends together: no child outlives `run`, and the first failure asks the others to stop.
 *
 * Under `concurrency` a child must not await another, which may be queued behind it. Use `ForkJoinPool`
 * for that.
 *
 * @example
 * const [user, orders] = await TaskGroup.run((group) =>
 *   Promise.all([group.spawn(({ signal }) => loadUser(signal)), group.spawn(({ signal }) => loadOrders(signal))]),
 * );
 */
export class TaskGroup {
  readonly #slots: Permits;
  readonly #scope = new AbortScope();
  /** Called when the body and every child have ended. */
  readonly #close: () => void;
  #running = 1;
  #failure: { error: unknown } | undefined;

  static {
    present(this.prototype, (group) => ({
      name: group.#slots.identity.name,
      unfinishedTasks: group.#running,
      queueLength: group.#slots.size,
      hasFailed: !!group.#failure,
    }));
  }

  private constructor(identity: Identity, concurrency: number, close: () => void) {
    // JavaScript does not know that this is private, and a group made there would report to nobody.
    if (!close) throw new TypeError('A TaskGroup is made by TaskGroup.run, not by new');
    this.#slots = new Permits(identity, concurrency);
    this.#close = close;
    keepSignalInSpread(this);
  }

  /**
   * Runs `body`, waits for it and for every child, and gives the body's value or the first failure. A child's
   * failure counts even if the body catches it.
   *
   * Cancellation: an abort or timeout is a failure like any other. It aborts the signals, and `run` rejects
   * once the work has stopped.
   */
  static run<T>(body: (group: TaskGroup) => T | PromiseLike<T>, options?: TaskGroupOptions): Promise<T> {
    return new Promise((resolve, reject) => {
      checkFunction('body', body);
      const identity = identify('TaskGroup', options);
      const { concurrency = Infinity } = options ?? {};
      let value: T;
      let work: Promise<void> | undefined;
      const group: TaskGroup = new TaskGroup(identity, checkLimit('concurrency', concurrency, 1), () => {
        cutoff.disarm();
        if (group.#failure) rejectWith(group.#failure.error, resolve, reject);
        else resolve(value);
      });
      const fail = (error: unknown): void => group.#fail(error);
      const cutoff = new Cutoff(identity, options, fail);
      void Promise.resolve()
        .then(() => group.#start(body, group, (stopped) => void (work = stopped)))
        .then((result) => (value = result), fail)
        .then(() => work)
        .then(() => group.#leave());
    });
  }

  /** Aborts at the first failure, with that failure as its reason. */
  get signal(): AbortSignal {
    return this.#scope.signal;
  }

  /**
   * Starts a child in a later microtask, or when `concurrency` allows. After a failure no child starts, and
   * its future fails with that error. Throws `IllegalStateError` once the group has ended.
   *
   * Cancellation: cancelling the future aborts this child alone. The group still waits for it to stop.
   */
  spawn<T>(fn: Supplier<T>): CompletableFuture<T> {
    checkFunction('fn', fn);
    const slots = this.#slots;
    if (!this.#running)
      throw new IllegalStateError(`${slots.identity.label} has ended; spawn before it does`);
    this.#running++;
    const child = new CompletableFuture<T>();
    const { stage } = child;
    const scope = new AbortScope(this.signal);
    const slot = new ChildSlot(stage);
    // `run` reports the failure, so the future need not.
    observe(stage);
    onSettled(stage, () => {
      const { state, outcome } = stage;
      if (slot.queue) slot.abort(outcome);
      if (state === REJECTED && !cancellations.has(outcome as object)) this.#fail(outcome);
    });
    const asSpawner = fromHere();
    let work: Promise<void> | undefined;
    const supplier: Supplier<T> = (context) => this.#start(fn, context, (stopped) => void (work = stopped));
    const executor: Executor = (task) => {
      const run = (): unknown => {
        const finished = task();
        return work ?? finished;
      };
      return this.#failure ? run() : asSpawner(() => slots.run(slot, run, undefined));
    };
    void supply(stage, supplier, executor, scope).then(() => {
      scope.detach();
      this.#leave();
    });
    return child;
  }

  /** Calls the body or a child. `onFuture` is as in `callAndWatch`. */
  #start<A, R>(fn: (argument: A) => R, argument: A, onFuture: (stopped: Promise<void>) => void): R {
    if (this.#failure) throw this.#failure.error;
    return callAndWatch(() => fn(argument), onFuture);
  }

  #fail(error: unknown): void {
    if (this.#failure) return;
    this.#failure = { error };
    this.#slots.failAll(error);
    this.#scope.abort(error);
  }

  #leave(): void {
    if (--this.#running === 0) this.#close();
  }
}
