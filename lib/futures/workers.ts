// Who runs next in a ForkJoinPool. A worker is a slot with a stack of forks; no thread is involved.
import type { Identity } from '../core/identity.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';

/** It is the queue of the tasks that were forked on it. */
export class Worker extends WaitQueue<Claim> {
  /** Whether `onStart` has succeeded for it. */
  started = false;
  local: unknown = undefined;

  constructor(
    identity: Identity,
    readonly index: number,
  ) {
    super(identity);
  }
}

/** A wait for a worker. Its payload is the worker while it has one. */
export type Claim = Waiter<Worker | undefined>;

export class Workers {
  readonly all: Worker[] = [];
  /** Calls of `invoke` that have not started. */
  readonly submitted: WaitQueue<Claim>;
  /** Tasks whose joins are over. They go first, because finishing them is what keeps the backlog short. */
  readonly resuming: WaitQueue<Claim>;
  active = 0;
  steals = 0;
  readonly #idle: Worker[] = [];
  /** Free workers that have not started. */
  readonly #cold: Worker[] = [];

  constructor(
    readonly identity: Identity,
    readonly parallelism: number,
  ) {
    this.submitted = new WaitQueue(identity);
    this.resuming = new WaitQueue(identity);
  }

  /** Resolves once `claim` has a worker. */
  acquire(queue: WaitQueue<Claim>, claim: Claim): Promise<void> {
    const granted = queue.park<void>(claim, undefined);
    this.#dispatch();
    return granted;
  }

  /** Takes back the worker of `claim`, if it has one. */
  release(claim: Claim): void {
    const worker = claim.payload;
    if (!worker) return;
    claim.payload = undefined;
    this.active--;
    (worker.started ? this.#idle : this.#cold).push(worker);
    this.#dispatch();
  }

  #dispatch(): void {
    const { all } = this;
    while (this.active < this.parallelism) {
      const free = this.#idle.length ? this.#idle : this.#cold;
      if (!free.length) free.push((all[all.length] = new Worker(this.identity, all.length)));
      const claim = this.#nextFor(free.at(-1)!);
      if (!claim) return;
      this.active++;
      claim.payload = free.pop();
      claim.grant();
    }
  }

  #nextFor(worker: Worker): Waiter | undefined {
    // A task in mid-course takes only a started worker, so that a failed `onStart` never leaves it without.
    const own = (worker.started ? this.resuming.first : undefined) ?? worker.last;
    if (own) return own;
    const { all } = this;
    for (let step = 1; step < all.length; step++) {
      const oldest = all[(worker.index + step) % all.length]!.first;
      if (oldest) {
        this.steals++;
        return oldest;
      }
    }
    return this.submitted.first;
  }
}
