import { checkFunction, checkInteger, checkWait } from '../core/check.js';
import { ClosedError } from '../core/errors.js';
import { waitCancelled } from '../core/failures.js';
import { identify } from '../core/identity.js';
import { present } from '../core/present.js';
import type { WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';
import { Cutoff, rejectWith } from './cutoff.js';
import type { ForkJoinPoolOptions, TaskFunction } from './fork-join-types.js';
import { toPromise } from './graph.js';
import { submit } from './pool-task.js';
import { isSettled } from './state.js';
import { Workers } from './workers.js';

/**
 * Runs recursive async work, such as a crawl or a tree walk, under a cap. A task gives up its slot while it
 * joins its subtasks, where under a plain limiter it would keep it and deadlock. Everything stays on the
 * event loop, so this is no help with CPU work.
 *
 * @example
 * const count = (node: Node) => async (task: ForkJoinTask): Promise<number> =>
 *   1 + sum(await task.invokeAll((await childrenOf(node)).map(count)));
 * await new ForkJoinPool({ parallelism: 8 }).invoke(count(root));
 */
export class ForkJoinPool<L = undefined> {
  readonly #workers: Workers;
  readonly #onTermination: ForkJoinPoolOptions<L>['onTermination'];
  /** Each invocation that has a task left, with the way to abort it. */
  readonly #invocations = new Set<(reason: unknown) => void>();
  readonly #awaitingQuiescence: WaitQueue;
  #termination: Promise<void> | undefined;

  static {
    present(this.prototype, (pool) => ({
      name: pool.#workers.identity.name,
      parallelism: pool.#workers.parallelism,
      activeCount: pool.activeCount,
      queuedCount: pool.queuedCount,
      isShutdown: !!pool.#termination,
    }));
  }

  constructor(options: ForkJoinPoolOptions<L>) {
    const identity = identify('ForkJoinPool', options);
    const parallelism = checkInteger('parallelism', options?.parallelism, 1);
    const { onStart, onTermination } = options;
    if (onStart !== undefined) checkFunction('onStart', onStart);
    if (onTermination !== undefined) checkFunction('onTermination', onTermination);
    this.#workers = new Workers(identity, parallelism, onStart);
    this.#onTermination = onTermination;
    this.#awaitingQuiescence = new WaitQueue(identity);
  }

  /** How many tasks have a worker. */
  get activeCount(): number {
    return this.#workers.active;
  }

  /** How many forks and invocations have yet to start. */
  get queuedCount(): number {
    return this.#workers.forks + this.#workers.submitted.size;
  }

  /** How many forks have been taken by another worker than the one they were forked on. */
  get stealCount(): number {
    return this.#workers.steals;
  }

  /**
   * Runs `fn` as a task and gives its outcome. Inside a task use `fork`, because this keeps the slot.
   *
   * Cancellation: an abort or timeout, at any point of the run, rejects at once, aborts the signals of the
   * running tasks and drops the queued ones. `awaitQuiescence` tells when the running ones have stopped.
   */
  invoke<T>(fn: TaskFunction<L, T>, options?: WaitOptions): Promise<T> {
    return new Promise((resolve, reject) => {
      const { identity } = this.#workers;
      checkFunction('fn', fn);
      if (this.#termination) throw new ClosedError(`${identity.label} has been shut down`);
      const abort = (reason: unknown): void => {
        if (!isSettled(root.result)) rejectWith(reason, resolve, reject);
        root.abort(reason);
      };
      const cutoff = new Cutoff(identity, options, abort);
      const root = submit(this.#workers, fn as TaskFunction<unknown, T>);
      this.#invocations.add(abort);
      root.node.onGone = () => {
        cutoff.disarm();
        this.#invocations.delete(abort);
        if (this.#invocations.size > 0) return;
        for (const waiter of this.#awaitingQuiescence.toArray()) waiter.grant();
      };
      toPromise<T>(root.result).then(resolve, reject);
    });
  }

  /**
   * Waits until no task is running, joining or queued, forks that nobody joins included.
   *
   * Cancellation: an abort or timeout ends this wait only.
   */
  async awaitQuiescence(options?: WaitOptions): Promise<void> {
    checkWait(options, this.#workers.identity);
    if (this.#invocations.size) await this.#awaitingQuiescence.park(new Waiter(undefined), options);
  }

  /**
   * Refuses further invocations with `ClosedError`, lets those under way finish, and then calls
   * `onTermination` for each worker. Resolves after that, or rejects with the error of the first that failed.
   *
   * Cancellation: none. `shutdownNow` cuts the wait short.
   */
  shutdown(): Promise<void> {
    this.#termination ??= this.#terminate();
    return this.#termination;
  }

  /**
   * As `shutdown`, and aborts every invocation with `CancellationError`.
   *
   * Cancellation: none. It waits for the running tasks to stop, so that no worker is closed while in use.
   */
  shutdownNow(): Promise<void> {
    const termination = this.shutdown();
    const error = waitCancelled(this.#workers.identity);
    for (const abort of this.#invocations) abort(error);
    return termination;
  }

  async #terminate(): Promise<void> {
    await this.awaitQuiescence();
    const onTermination = this.#onTermination;
    const endings = this.#workers.all
      .filter(({ started }) => started)
      .map(async ({ local, index }) => await onTermination?.(local as L, index));
    // Wait for all of them before reporting the first failure.
    await Promise.allSettled(endings);
    await Promise.all(endings);
  }
}
