// The life of one task of a ForkJoinPool: it waits for a worker, runs, and ends. workers.ts decides when it
// runs, task-tree.ts takes aborts to it, and pool-task.ts is what its code can do meanwhile.
import { isThenable } from '../core/check.js';
import { drain, observe, reportAfresh, settle } from './graph.js';
import { Stage } from './stage.js';
import { FULFILLED, REJECTED, type SettledState } from './state.js';
import { TaskNode } from './task-tree.js';
import { WorkerRequest, type Workers } from './workers.js';

export class Job {
  readonly result = new Stage();
  readonly node: TaskNode;
  readonly request: WorkerRequest;
  /** The job that forked this one. It is cleared when this one is joined, or ends. */
  #forker: Job | undefined;
  /** Forks that have failed and have not been joined. */
  #failedForks: Set<Job> | undefined;

  constructor(workers: Workers, body: (job: Job) => unknown, forker?: Job) {
    const request = new WorkerRequest(workers);
    this.request = request;
    this.node = new TaskNode(forker?.node, (reason) => request.dropIfUnstarted(reason));
    this.#forker = forker;
    // The forker may still join this job, so a failure is not reported until the forker has ended.
    observe(this.result);
    request.acquire(forker?.request.latestWorker ?? workers.submitted).then(
      () => this.#run(body),
      (reason) => this.#end(REJECTED, reason),
    );
    if (forker?.node.aborted) this.abort(forker.node.aborted.reason);
  }

  /** Aborts its signal and those of all below it. Those that have not started never will. */
  abort(reason: unknown): void {
    TaskNode.abortAll([this.node], reason);
  }

  /** A joined fork gives its failure to this job, so the failure is no longer reported as unhandled. */
  noteJoin(fork: Job): void {
    fork.#forker = undefined;
    this.#failedForks?.delete(fork);
  }

  /** Calls `body`, or first `onStart` if the worker is new. */
  #run(body: (job: Job) => unknown): void {
    const worker = this.request.worker!;
    const fail = (error: unknown): void => this.#end(REJECTED, error);
    try {
      if (this.node.aborted) throw this.node.aborted.reason;
      const { started } = worker;
      const { onStart } = this.request.workers;
      const result = started ? body(this) : onStart?.(worker.index);
      const proceed = (value: unknown): void => {
        if (started) return this.#end(FULFILLED, value);
        worker.started = true;
        worker.local = value;
        this.#run(body);
      };
      if (isThenable(result)) Promise.resolve(result).then(proceed, fail);
      else proceed(result);
    } catch (error) {
      fail(error);
    }
  }

  #end(state: SettledState, outcome: unknown): void {
    const forker = this.#forker;
    this.#forker = undefined;
    if (state === REJECTED) {
      if (forker && !this.node.aborted) {
        forker.#failedForks ??= new Set();
        forker.#failedForks.add(this);
      }
      this.abort(outcome);
    }
    this.node.ended = true;
    // The joiner gets in line before the worker is free, and so takes it ahead of any new task.
    settle(this.result, state, outcome);
    drain();
    this.request.vacate();
    this.#reportLostFailures();
    if (forker?.node.ended) forker.#reportLostFailures();
    TaskNode.prune(this.node);
  }

  /** Reports the failures of forks that this job never joined, unless it has failed or been aborted itself. */
  #reportLostFailures(): void {
    if (!this.node.aborted) this.#failedForks?.forEach((fork) => reportAfresh(fork.result));
    this.#failedForks = undefined;
  }
}
