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
import { type Cell, countDependents, observe, onSettled, runAs } from './graph.js';
import { cancellations } from './interrupt.js';
import { OwnerGroup, Owner } from './ownership.js';
import { REJECTED } from './state.js';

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

  /** Tells diagnostics that the spawner is not blocked by this wait, unless it awaits the child. */
  get unawaited(): boolean {
    return countDependents(this.child) === 0;
  }
}

/** The future of a child or the body. It belongs to the group, and not to the child that happens to spawn it. */
function unownedFuture<T>(): CompletableFuture<T> {
  const future = runAs(undefined, () => new CompletableFuture<T>());
  // `run` reports a failure, so the future need not.
  observe(future.stage);
  return future;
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
  readonly #owners = new OwnerGroup();
  /** Called when the body and every child have ended. */
  readonly #close: () => void;
  /** The body and the children that have not ended. */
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
      const group: TaskGroup = new TaskGroup(identity, checkLimit('concurrency', concurrency, 1), () => {
        cutoff.disarm();
        if (group.#failure) rejectWith(group.#failure.error, resolve, reject);
        else resolve(value);
      });
      const cutoff = new Cutoff(identity, options, (error) => group.#fail(error));
      group.#runBody(body, (result) => {
        value = result;
      });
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
   * Cancellation: cancelling the future aborts this child alone. The group still waits for it to stop. If `fn`
   * returns a future, the same goes for the suppliers and async stages that `fn` has started.
   */
  spawn<T>(fn: Supplier<T>): CompletableFuture<T> {
    checkFunction('fn', fn);
    const slots = this.#slots;
    if (this.#running === 0) {
      throw new IllegalStateError(`${slots.identity.label} has ended; spawn before it does`);
    }
    this.#running++;
    const child = unownedFuture<T>();
    const { stage } = child;
    const owner = new Owner(this.#owners, stage);
    const scope = new AbortScope(this.signal);
    const slot = new ChildSlot(stage);
    onSettled(stage, () => {
      const { state, outcome } = stage;
      if (slot.queue) slot.abort(outcome);
      if (state !== REJECTED) return;
      if (!cancellations.has(outcome as object)) this.#fail(outcome);
      owner.abort(outcome);
    });
    const asSpawner = fromHere();
    const supplier: Supplier<T> = (context) => this.#start(owner, () => fn(context));
    const executor: Executor = (task) => {
      // A child that returned a future keeps its slot until its work has stopped.
      const run = (): unknown => {
        const finished = task();
        return owner.ended ?? finished;
      };
      // After a failure the task only fails the child, so it needs no slot.
      return this.#failure ? run() : asSpawner(() => slots.run(slot, run, undefined));
    };
    void supply(stage, supplier, executor, scope).then(() => {
      scope.detach();
      this.#leave();
    });
    return child;
  }

  #runBody<T>(body: (group: TaskGroup) => T | PromiseLike<T>, keepValue: (value: T) => void): void {
    const outcome = unownedFuture<T>();
    const owner = new Owner(this.#owners, outcome.stage);
    const callBody = (): T | PromiseLike<T> => {
      const result = this.#start(owner, () => body(this));
      if (!owner.ended) return result;
      // The body returned a future, which may never settle. The owner can fail `outcome` in its place.
      outcome.complete(result);
      return outcome;
    };
    void Promise.resolve()
      .then(callBody)
      .then(keepValue, (error) => this.#fail(error))
      .then(() => owner.ended)
      .then(() => this.#leave());
  }

  /** Calls the body or a child, unless the group has failed. */
  #start<R>(owner: Owner, fn: () => R): R {
    if (this.#failure) throw this.#failure.error;
    return owner.call(fn);
  }

  #fail(error: unknown): void {
    if (this.#failure) return;
    this.#failure = { error };
    this.#slots.failAll(error);
    this.#scope.abort(error);
    this.#owners.abort(error);
  }

  #leave(): void {
    this.#running--;
    if (this.#running === 0) this.#close();
  }
}
