import { badArgument, checkFunction, checkInteger, isThenable } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { type Identity, identify } from '../core/identity.js';
import { present } from '../core/present.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import type { Waiter } from '../core/waiter.js';
import { checkArrival, grantAll, waitUnless } from './waiting.js';

/** Constructor options of `Phaser`. */
export interface PhaserOptions extends NameOptions {
  /** How many parties are registered at the start. Default 0. */
  parties?: number | undefined;
  /** The phaser that this one joins, as a single party, for as long as it has parties of its own. */
  parent?: Phaser | undefined;
  /**
   * Called synchronously when all have arrived at `phase`, on the root only. Return true to terminate. If
   * it throws, the phaser terminates and the last to arrive gets the error. By default the phaser
   * terminates when no party is left. A subclass may override the method of this name instead.
   */
  onAdvance?: ((phase: number, registeredParties: number) => boolean | void) | undefined;
}

// As in Java, a phase is 31 bits that wrap round, and termination sets the sign bit.
const PHASE_BITS = 0x7fffffff;
const TERMINATED = ~PHASE_BITS;

/** What all the phasers of one tree share: the phase, and those who wait for its end. */
class PhaserTree {
  phase = 0;
  advancing = false;
  /** The queues that have waiters. */
  readonly queues = new Set<PhaseQueue>();

  constructor(
    readonly root: Phaser,
    private readonly onAdvance: NonNullable<PhaserOptions['onAdvance']>,
  ) {}

  advance(parties: number): void {
    const { onAdvance, phase } = this;
    let terminates: unknown = true;
    this.advancing = true;
    try {
      terminates = onAdvance(phase, parties);
      if (isThenable(terminates)) throw badArgument('the result of onAdvance', 'a boolean', terminates);
    } finally {
      this.advancing = false;
      // `onAdvance` may have forced termination itself.
      if (this.phase === phase) this.moveTo(((phase + 1) & PHASE_BITS) | (terminates ? TERMINATED : 0));
    }
  }

  moveTo(phase: number): void {
    this.phase = phase;
    for (const queue of this.queues) grantAll(queue, phase);
  }
}

/** Those who wait under one name, so that errors and diagnostics show the phaser that they called. */
class PhaseQueue extends WaitQueue {
  constructor(
    identity: Identity,
    private readonly tree: PhaserTree,
  ) {
    super(identity);
  }

  override add(waiter: Waiter): void {
    this.tree.queues.add(this);
    super.add(waiter);
  }

  override remove(waiter: Waiter): void {
    super.remove(waiter);
    if (!this.size) this.tree.queues.delete(this);
  }
}

/** Parties and their arrivals. Arrivals lapse with their phase, so an advance need not visit the tree. */
class PartyCount {
  parties = 0;
  private arrivals = 0;
  private phase = 0;

  constructor(private readonly tree: PhaserTree) {}

  get arrived(): number {
    return this.phase === (this.tree.phase & PHASE_BITS) ? this.arrivals : 0;
  }

  get due(): number {
    return this.parties - this.arrived;
  }

  add(parties: number, arrivals: number): void {
    this.parties += parties;
    this.arrivals = this.arrived + arrivals;
    this.phase = this.tree.phase;
  }
}

/**
 * A reusable barrier whose parties may come and go, and may arrive without waiting. Phasers can form a
 * tree, which advances as one. For a fixed group that should fail together, use `CyclicBarrier`.
 *
 * @example
 * const phaser = new Phaser({ parties: workers.length, onAdvance: (phase) => phase === 9 });
 * // In each worker:
 * while (!phaser.isTerminated) {
 *   await step();
 *   await phaser.arriveAndAwaitAdvance();
 * }
 */
export class Phaser {
  readonly #identity: Identity;
  readonly #parent: Phaser | undefined;
  readonly #tree: PhaserTree;
  readonly #queue: PhaseQueue;
  readonly #all: PartyCount;
  /** Without the children, so that nobody can arrive in a child's place and spoil the count. */
  readonly #own: PartyCount;

  static {
    present(this.prototype, (phaser) => ({
      name: phaser.#identity.name,
      phase: phaser.phase,
      registeredParties: phaser.registeredParties,
      arrivedParties: phaser.arrivedParties,
    }));
  }

  constructor(options?: PhaserOptions) {
    // Java's `new Phaser(parent)` would pass for options, and make a phaser outside the tree.
    if (options instanceof Phaser) throw badArgument('options', '{ parent }, not the parent itself', options);
    const identity = identify('Phaser', options);
    const {
      parties = 0,
      parent,
      onAdvance = (phase: number, left: number) => this.onAdvance(phase, left),
    } = options ?? {};
    if (parent !== undefined && !(parent instanceof Phaser)) throw badArgument('parent', 'a Phaser', parent);
    checkFunction('onAdvance', onAdvance);
    this.#identity = identity;
    this.#parent = parent;
    this.#tree = parent ? parent.#tree : new PhaserTree(this, onAdvance);
    this.#queue = parent && !identity.name ? parent.#queue : new PhaseQueue(identity, this.#tree);
    this.#all = new PartyCount(this.#tree);
    this.#own = new PartyCount(this.#tree);
    this.#register(parties);
  }

  /** The phase in progress, counted from 0. Negative once terminated. */
  get phase(): number {
    return this.#tree.phase;
  }

  /** Whether the tree has terminated. Nothing waits, registers or arrives after that. */
  get isTerminated(): boolean {
    return this.phase < 0;
  }

  /** How many parties are registered here. A child with parties counts as one. */
  get registeredParties(): number {
    return this.#all.parties;
  }

  /** How many of them have arrived at this phase. */
  get arrivedParties(): number {
    return this.#all.arrived;
  }

  /** How many of them have yet to arrive at this phase. */
  get unarrivedParties(): number {
    return this.#all.due;
  }

  /** The phaser that this one is a party of, if any. */
  get parent(): Phaser | undefined {
    return this.#parent;
  }

  /** The top of the tree: this phaser, if it has no parent. */
  get root(): Phaser {
    return this.#tree.root;
  }

  /** Adds a party to the phase in progress, and returns that phase. */
  register(): number {
    return this.#register(1);
  }

  /** Adds `parties` parties to the phase in progress, and returns that phase. */
  bulkRegister(parties: number): number {
    return this.#register(parties);
  }

  /** Arrives without waiting, and returns the phase arrived at. */
  arrive(): number {
    return this.#arrive(0, 1);
  }

  /** Arrives without waiting, leaves for good, and returns the phase arrived at. */
  arriveAndDeregister(): number {
    return this.#arrive(-1, 0);
  }

  /**
   * Arrives, and waits for the others. Gives the new phase, which is negative on termination.
   *
   * Cancellation: an abort or timeout, even an abort beforehand, leaves the arrival counted. To go on
   * waiting, use `awaitAdvance`.
   */
  async arriveAndAwaitAdvance(options?: WaitOptions): Promise<number> {
    checkArrival(options);
    return await this.awaitAdvance(this.arrive(), options);
  }

  /**
   * Waits for `phase` to end, without being a party. Gives the new phase, at once if `phase` is not the
   * one in progress. A negative `phase` is given back.
   *
   * Cancellation: an abort or timeout ends this wait alone.
   */
  async awaitAdvance(phase: number, options?: WaitOptions): Promise<number> {
    const terminated = checkInteger('phase', phase) < 0;
    const done = terminated || phase !== this.phase;
    return await waitUnless(done, terminated ? phase : this.phase, this.#queue, options);
  }

  /** Terminates the whole tree, and wakes its waiters with a negative phase. */
  forceTermination(): void {
    this.#tree.moveTo(this.phase | TERMINATED);
  }

  /**
   * Called on the root when all have arrived at a phase, unless the `onAdvance` option takes its place.
   * Override it, as in Java, and return true to terminate. This one terminates when no party is left.
   */
  protected onAdvance(_phase: number, registeredParties: number): boolean | void {
    return registeredParties === 0;
  }

  #register(parties: number): number {
    const { phase } = this.#tree;
    if (checkInteger('parties', parties, 0) && phase >= 0) {
      checkInteger('the resulting count of parties', this.#all.parties + parties);
      this.#own.add(parties, 0);
      Phaser.#count(this, parties, 0);
    }
    return phase;
  }

  #arrive(parties: number, arrivals: number): number {
    const { phase } = this;
    if (phase < 0) return phase;
    if (!this.#own.due || this.#tree.advancing) {
      throw new IllegalStateError(
        `No party of ${this.#identity.label} is due at phase ${phase}: register first, and arrive once a phase`,
      );
    }
    this.#own.add(parties, arrivals);
    Phaser.#count(this, parties, arrivals);
    return phase;
  }

  /**
   * Changes the counts. To its parent a phaser is one party while it has any, and one that has arrived
   * while all of them have. So a late registration takes that arrival back, where Java would block.
   */
  static #count(from: Phaser | undefined, parties: number, arrivals: number): void {
    for (let phaser = from; phaser && (parties || arrivals); phaser = phaser.#parent) {
      const all = phaser.#all;
      const wasParty = all.parties > 0;
      const hadArrived = wasParty && !all.due;
      all.add(parties, arrivals);
      const isParty = all.parties > 0;
      parties = +isParty - +wasParty;
      arrivals = +(isParty && !all.due) - +hadArrived;
      if (!phaser.#parent && !all.due) phaser.#tree.advance(all.parties);
    }
  }
}
