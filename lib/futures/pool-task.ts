// What the code of a ForkJoinPool's task is given: forking and joining.
import { keepSignalInSpread } from '../core/abort.js';
import { checkFunction } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { present } from '../core/present.js';
import type { Fork, ForkJoinTask, TaskFunction } from './fork-join-types.js';
import { type Cell, drain, Link } from './graph.js';
import { toArray } from './inputs.js';
import { Job } from './job.js';
import { REJECTED } from './state.js';
import { TaskNode } from './task-tree.js';
import type { Workers } from './workers.js';

/** Queues `fn` as a task: a fork of `forker`, or without one the root of an invocation. */
export function submit(workers: Workers, fn: TaskFunction<unknown, unknown>, forker?: Job): Job {
  return new Job(workers, (job) => fn(keepSignalInSpread(new PoolTask(job))), forker);
}

class PoolTask implements ForkJoinTask<unknown> {
  readonly #job: Job;
  /** How many of its joins are outstanding. */
  #joins = 0;

  static {
    present(
      this.prototype,
      (task) => ({ workerIndex: task.workerIndex, outstandingJoins: task.#joins }),
      'ForkJoinTask',
    );
  }

  constructor(job: Job) {
    this.#job = job;
  }

  get signal(): AbortSignal {
    return this.#job.node.signal;
  }

  get workerIndex(): number {
    return this.#job.request.latestWorker!.index;
  }

  get local(): unknown {
    const { worker } = this.#job.request;
    if (worker) return worker.local;
    throw new IllegalStateError('A task has no worker while it joins, or after it has ended');
  }

  fork<T>(fn: TaskFunction<unknown, T>): Fork<T> {
    checkFunction('fn', fn);
    const fork = this.#fork(fn);
    return { join: () => this.#join([fork]).then(() => outcomeOf(fork) as T) };
  }

  async invokeAll(fns: Iterable<TaskFunction<unknown, unknown>>): Promise<never> {
    const all = toArray('fns', fns);
    for (const fn of all) checkFunction('each of fns', fn);
    const forks = all.map((fn) => this.#fork(fn));
    const failed = await this.#join(forks);
    if (failed) throw failed.outcome;
    return forks.map(outcomeOf) as never;
  }

  #fork(fn: TaskFunction<unknown, unknown>): Job {
    const job = this.#job;
    if (job.node.ended) throw new IllegalStateError('A task cannot fork after it has ended');
    return submit(job.request.workers, fn, job);
  }

  /** Waits for all of `forks` without a worker. The first to fail aborts the rest, and is the result. */
  #join(forks: Job[]): Promise<Cell | undefined> {
    const { node, request } = this.#job;
    return new Promise((resolve) => {
      let failed: Cell | undefined;
      if (!forks.length) return resolve(undefined);
      this.#joins++;
      request.vacate();
      for (const fork of forks) this.#job.noteJoin(fork);
      const nodes = forks.map((fork) => fork.node);
      for (const fork of nodes) fork.joiners++;
      const results = forks.map((fork) => fork.result);
      const link: Link = new Link(results, (result) => {
        if (result.state === REJECTED && !failed) {
          failed = result;
          TaskNode.abortAll(nodes, result.outcome);
        }
        link.count--;
        if (link.count > 0) return;
        for (const fork of nodes) {
          fork.joiners--;
          if (fork.joiners === 0) TaskNode.prune(fork);
        }
        this.#joins--;
        // Only the last outstanding join waits for a worker.
        if (this.#joins > 0 || node.ended) resolve(failed);
        else void request.acquire(request.workers.resuming).then(() => resolve(failed));
      });
      drain();
    });
  }
}

function outcomeOf({ result }: Job): unknown {
  if (result.state === REJECTED) throw result.outcome;
  return result.outcome;
}
