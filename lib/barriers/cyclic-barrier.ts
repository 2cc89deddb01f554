import { abortReason } from '../core/abort.js';
import { checkFunction, checkInteger } from '../core/check.js';
import { BrokenBarrierError } from '../core/errors.js';
import { reportRefusal } from '../core/failures.js';
import { identify } from '../core/identity.js';
import { present } from '../core/present.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';
import { checkArrival } from './waiting.js';

/** Constructor options of `CyclicBarrier`. */
export interface CyclicBarrierOptions extends NameOptions {
  /** Runs when all parties have arrived, and has settled before any goes on. It may be async. */
  action?: (() => unknown) | undefined;
}

/** The parties that wait, in a barrier's life from one `reset` to the next. */
class Generation extends WaitQueue<BarrierParty> {
  /** What broke the barrier, if anything has. */
  broken: { cause: unknown } | undefined = undefined;
  /** The error of a failed action. Rounds that were complete by then, and wait for their own, fail too. */
  actionFailure: { cause: unknown } | undefined = undefined;

  break(cause?: unknown): void {
    if (this.broken) return;
    this.broken = { cause };
    for (let party = this.peek(); party; party = this.peek()) party.abort(this.error());
  }

  /** A party's signal may have aborted while its turn in the abort event is yet to come. */
  noticeAborts(): void {
    for (const { watch } of this.toArray()) if (watch?.signal?.aborted) this.break(abortReason(watch.signal));
  }

  error(): BrokenBarrierError {
    return new BrokenBarrierError(
      `${this.identity.label} was broken by a party that gave up, a failed action or reset()`,
      this.actionFailure ?? this.broken,
    );
  }
}

class BarrierParty extends Waiter<Generation> {
  override fail(error: unknown): void {
    super.fail(error);
    this.payload.break(error);
  }
}

/**
 * Makes a fixed number of tasks wait for each other, round after round. It is all or nothing: when one
 * party gives up, the others are told and do not wait for ever. If parties come and go, use `Phaser`.
 *
 * @example
 * const barrier = new CyclicBarrier(workers.length, { action: () => mergeResults() });
 * // In each worker, after each step:
 * await barrier.wait();
 */
export class CyclicBarrier {
  readonly #parties: number;
  readonly #action: (() => unknown) | undefined;
  #generation: Generation;
  /** Settles when the last round's action has, so that actions never overlap. */
  #lastAction: Promise<unknown> = Promise.resolve();

  static {
    present(this.prototype, (barrier) => ({
      name: barrier.#generation.identity.name,
      parties: barrier.parties,
      queueLength: barrier.queueLength,
      isBroken: barrier.isBroken,
    }));
  }

  /** @param parties How many calls of `wait` make a round: a whole number, one or more. */
  constructor(parties: number, options?: CyclicBarrierOptions) {
    this.#parties = checkInteger('parties', parties, 1);
    this.#generation = new Generation(identify('CyclicBarrier', options));
    this.#action = options?.action;
    if (this.#action !== undefined) checkFunction('action', this.#action);
  }

  /** How many calls of `wait` make a round. */
  get parties(): number {
    return this.#parties;
  }

  /** How many parties wait for the rest of their round to arrive. */
  get queueLength(): number {
    return this.#generation.size;
  }

  /** Whether every `wait` rejects, as it will until `reset`. */
  get isBroken(): boolean {
    return !!this.#generation.broken;
  }

  /**
   * Waits for all parties, and for the action. Gives the arrival index: `parties - 1` for the first to
   * arrive, 0 for the last. If the action fails, the last gets its error and the rest `BrokenBarrierError`.
   *
   * Cancellation: an abort or timeout, even an abort beforehand, breaks the barrier for the other
   * parties. Once the last has arrived it is ignored. On a broken barrier too, an aborted signal gives its own reason.
   */
  async wait(options?: WaitOptions): Promise<number> {
    const generation = this.#generation;
    checkArrival(options);
    if (options?.signal?.aborted) {
      const reason = abortReason(options.signal);
      reportRefusal(generation.identity, reason);
      generation.break(reason);
      throw reason;
    }
    const index = this.#parties - 1 - generation.size;
    if (!index) generation.noticeAborts();
    if (generation.broken) throw generation.error();
    await (index ? generation.park(new BarrierParty(generation), options) : this.#trip(generation));
    return index;
  }

  /** Fails the parties that wait for others with `BrokenBarrierError`, and makes the barrier as new. */
  reset(): void {
    this.#generation.break();
    this.#generation = new Generation(this.#generation.identity);
  }

  /** Lets a complete round go, after the action if there is one. Returns what the last party waits for. */
  #trip(generation: Generation): Promise<void> | undefined {
    const action = this.#action;
    const acted =
      action &&
      this.#lastAction.then(async () => {
        if (generation.actionFailure) throw generation.error();
        try {
          await action();
        } catch (error) {
          generation.actionFailure = { cause: error };
          generation.break(error);
          throw error;
        }
      });
    const outcome = acted?.catch(() => Promise.reject(generation.error()));
    if (outcome) this.#lastAction = outcome.catch(() => {});
    for (const party of generation.toArray()) party.grant(outcome);
    return acted;
  }
}
