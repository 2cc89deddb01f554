import type { NameOptions } from '../core/types.js';

/** Constructor options of `ForkJoinPool`. `L` is what each worker keeps for its tasks. */
export interface ForkJoinPoolOptions<L> extends NameOptions {
  /** How many tasks run at once. A task that waits in `join` is not counted. */
  parallelism: number;
  /**
   * Called before a worker's first task, and gives its `task.local`. If it fails, so does that task, and the
   * next task to need the worker tries again.
   */
  onStart?: ((workerIndex: number) => L | PromiseLike<L>) | undefined;
  /** Called once for each worker that started, after a shutdown, when the last task has ended. */
  onTermination?: ((local: L, workerIndex: number) => unknown) | undefined;
}

/** The code of one task. */
export type TaskFunction<L, T> = (task: ForkJoinTask<L>) => T | PromiseLike<T>;

/** What a running task can do. */
export interface ForkJoinTask<L = undefined> {
  /** Aborts when its invocation does, when it or a task above fails, and when a sibling in `invokeAll` does. */
  readonly signal: AbortSignal;
  /** The worker that it has, or last had, counted from 0. A join may change it. */
  readonly workerIndex: number;
  /** What `onStart` gave for its worker. Read it anew after each join; during one it throws. */
  readonly local: L;
  /** Queues a subtask. One that is never joined still runs, unless this task fails. */
  fork<T>(fn: TaskFunction<L, T>): Fork<T>;
  /**
   * Forks each function, joins them all, and gives their values in order.
   *
   * Cancellation: the first failure aborts the others, and is thrown once they have stopped.
   */
  invokeAll<const F extends readonly TaskFunction<L, unknown>[]>(
    fns: F,
  ): Promise<{ -readonly [K in keyof F]: Awaited<ReturnType<F[K]>> }>;
  invokeAll<T>(fns: Iterable<TaskFunction<L, T>>): Promise<T[]>;
}

/** A subtask, for the task that forked it to join. */
export interface Fork<T> {
  /**
   * Gives up the forking task's worker, and waits for the outcome. The task has a worker again before the
   * last of its outstanding joins settles.
   *
   * Cancellation: none of its own. An abort reaches the subtask, and this settles when that has stopped.
   */
  join(): Promise<T>;
}
