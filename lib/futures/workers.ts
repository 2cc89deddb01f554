// Who runs next in a ForkJoinPool. A worker is a slot with a stack of forks; no thread is involved.
import type { Identity } from '../core/identity.js';
import { append, type Linked, type List, unlink } from '../core/list.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';

/** A worker, and the queue of the tasks that were forked on it. */
export class PoolWorker extends WaitQueue<WorkerRequest> implements Linked<PoolWorker> {
  /** Whether `onStart` has succeeded for it. */
  started = false;
  local: unknown = undefined;
  previous: PoolWorker | undefined = undefined;
  next: PoolWorker | undefined = undefined;

  constructor(
    private readonly workers: Workers,
    readonly index: number,
  ) {
    super(workers.identity);
  }

  override add(request: WorkerRequest): void {
    if (!this.size) append(this.workers.withForks, this);
    this.workers.forks++;
    super.add(request);
  }

  override remove(request: WorkerRequest): void {
    super.remove(request);
    this.workers.forks--;
    if (!this.size) unlink(this.workers.withForks, this);
  }
}

/** One task's need of a worker. It waits for one at the start, and again after each join. */
export class WorkerRequest extends Waiter<undefined> {
  /** The worker that it has. */
  worker: PoolWorker | undefined = undefined;
  /** The worker that it has, or last had. */
  latestWorker: PoolWorker | undefined = undefined;

  constructor(readonly workers: Workers) {
    super(undefined);
  }

  /** Waits in `queue`, and resolves once it has a worker. */
  acquire(queue: WaitQueue<WorkerRequest>): Promise<void> {
    const granted = queue.park<void>(this, undefined);
    this.workers.dispatch();
    return granted;
  }

  /** Gives up its worker, or its place in the queue for one. A join that waited there goes on without a worker. */
  vacate(): void {
    if (this.queue) this.withdraw();
    const { worker } = this;
    this.worker = undefined;
    if (worker) this.workers.release(worker);
  }

  /** A task that has started keeps its place, because it needs a worker for its clean-up. */
  dropIfUnstarted(reason: unknown): void {
    if (this.queue && !this.latestWorker) this.abort(reason);
  }
}

export class Workers {
  readonly all: PoolWorker[] = [];
  /** Calls of `invoke` that have not started. */
  readonly submitted: WaitQueue<WorkerRequest>;
  /** Tasks whose joins are over. They go first, because finishing them is what keeps the backlog short. */
  readonly resuming: WaitQueue<WorkerRequest>;
  /** The workers that have a fork to steal, so that a thief need not search. */
  readonly withForks: List<PoolWorker> = { first: undefined, last: undefined };
  /** How many forks wait, on all workers. */
  forks = 0;
  active = 0;
  steals = 0;
  readonly #idle: PoolWorker[] = [];
  /** Free workers that have not started. */
  readonly #cold: PoolWorker[] = [];

  constructor(
    readonly identity: Identity,
    readonly parallelism: number,
    readonly onStart: ((workerIndex: number) => unknown) | undefined,
  ) {
    this.submitted = new WaitQueue(identity);
    this.resuming = new WaitQueue(identity);
  }

  release(worker: PoolWorker): void {
    this.active--;
    (worker.started ? this.#idle : this.#cold).push(worker);
    this.dispatch();
  }

  /** Gives free workers to those who wait. */
  dispatch(): void {
    while (this.active < this.parallelism) {
      const free = this.#idle.length ? this.#idle : this.#cold;
      if (free.length === 0) free.push(this.#newWorker());
      const worker = free.at(-1)!;
      const request = this.#nextFor(worker) as WorkerRequest | undefined;
      if (!request) return;
      free.pop();
      this.active++;
      request.worker = worker;
      request.latestWorker = worker;
      request.grant();
    }
  }

  #newWorker(): PoolWorker {
    const worker = new PoolWorker(this, this.all.length);
    this.all.push(worker);
    return worker;
  }

  #nextFor(worker: PoolWorker): Waiter | undefined {
    // A resuming task takes only a started worker, because a failed `onStart` would leave it with none.
    const own = (worker.started ? this.resuming.first : undefined) ?? worker.last;
    if (own) return own;
    const victim = this.withForks.first;
    if (!victim) return this.submitted.first;
    // Victims take turns, so that one worker's backlog does not starve the others'.
    unlink(this.withForks, victim);
    append(this.withForks, victim);
    this.steals++;
    return victim.first;
  }
}
