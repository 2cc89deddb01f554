import type { World } from '../engine/world.js';
import { failure, Model, type Options, Until, type Wait } from './model.js';

export class LatchModel extends Until {
  constructor(
    world: World,
    public count: number,
  ) {
    super(world, () => this.count === 0);
  }

  countDown(): void {
    this.count = Math.max(this.count - 1, 0);
    this.serve();
  }
}

export class CyclicBarrierModel extends Model<undefined> {
  isBroken = false;

  constructor(
    world: World,
    private readonly parties: number,
  ) {
    super(world);
  }

  wait(options?: Options): Promise<number> {
    // Giving up beforehand breaks the barrier too.
    if (options?.signal?.aborted) this.isBroken = true;
    const { promise } = this.enqueue(undefined, options);
    this.serve();
    return promise;
  }

  serve(): void {
    if (this.isBroken) for (const wait of this.line) wait.fail(failure('BrokenBarrierError'));
    if (this.line.length < this.parties) return;
    this.line.forEach((wait, arrival) => wait.grant(this.parties - 1 - arrival));
  }

  protected override quit(wait: Wait<undefined>, error: unknown): void {
    this.isBroken = true;
    wait.fail(error);
  }

  reset(): void {
    this.isBroken = true;
    this.serve();
    this.isBroken = false;
  }
}

/** A wait's claim is the phase whose end it waits for. Every terminated phase is -1 here. */
export class PhaserModel extends Model<number> {
  phase = 0;
  arrivedParties = 0;

  constructor(
    world: World,
    public registeredParties: number,
  ) {
    super(world);
  }

  serve(): void {
    for (const wait of this.line) if (this.phase < 0 || wait.claim !== this.phase) wait.grant(this.phase);
  }

  register(): number {
    if (this.phase >= 0) this.registeredParties++;
    return this.phase;
  }

  arrive(leaves = false): number {
    const { phase } = this;
    if (phase < 0) return phase;
    if (this.arrivedParties === this.registeredParties) throw failure('IllegalStateError');
    if (leaves) this.registeredParties--;
    else this.arrivedParties++;
    if (this.arrivedParties === this.registeredParties) {
      this.arrivedParties = 0;
      this.phase = this.registeredParties === 0 ? -1 : phase + 1;
      this.serve();
    }
    return phase;
  }

  arriveAndDeregister(): number {
    return this.arrive(true);
  }

  arriveAndAwaitAdvance(options?: Options): Promise<number> {
    return this.awaitAdvance(this.arrive(), options);
  }

  awaitAdvance(phase: number, options?: Options): Promise<number> {
    return this.enqueue(phase, options).promise;
  }

  forceTermination(): void {
    this.phase = -1;
    this.serve();
  }
}
