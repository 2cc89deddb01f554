import { badArgument, checkNumber, checkWait } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { Gate } from '../core/gate.js';
import type { GateWaiter } from '../core/hold.js';
import { type Identity, identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import { type TracedQueue, tracer } from '../core/trace.js';
import type { Guard, LockOptions, WaitOptions } from '../core/types.js';
import { expel, Waiter } from '../core/waiter.js';
import { Condition } from './condition.js';
import { GuardlessHold } from './guardless-hold.js';

/** A `Condition` of a `QueuedSynchronizer`, which has no guards. All of it needs `isHeldExclusively()`. */
export interface SynchronizerCondition extends Pick<Condition, 'signal' | 'signalAll' | 'queueLength'> {
  /**
   * Calls `tryRelease(state)`, waits for a signal, and acquires with that same number before it settles.
   *
   * Cancellation: as `Condition.wait`.
   */
  wait(options?: WaitOptions): Promise<void>;
  /**
   * Waits until `predicate` is true, testing it at the start and after each signal.
   *
   * Cancellation: as `Condition.waitFor`.
   */
  waitFor(predicate: () => boolean | PromiseLike<boolean>, options?: WaitOptions): Promise<void>;
}

type Hook = 'tryAcquire' | 'tryRelease' | 'tryAcquireShared' | 'tryReleaseShared' | 'isHeldExclusively';
type HookCall = readonly [hook: Hook, arg: number];

class HookWaiter extends Waiter<HookCall> implements GateWaiter<HookCall> {
  enter(gate: TracedQueue): void {
    tracer?.passed(gate.identity, this);
    this.grant();
  }
}

/** A gate whose rule is the user's hooks. */
class HookGate extends Gate<HookCall> {
  /** How many runs of the rule are due, the one in progress included. */
  private runsDue = 0;

  constructor(
    identity: Identity,
    readonly ask: (hook: Hook, arg?: number) => boolean,
  ) {
    super(identity);
  }

  /** A hook may release, or abort a waiter. Running the rule inside it would serve the head twice. */
  override reconsider(): void {
    if (this.runsDue++) return;
    do this.applyRule();
    while (--this.runsDue);
  }

  private applyRule(): void {
    try {
      super.reconsider();
    } catch (error) {
      // Not `abort`: a Condition's waiter would rejoin the line, to meet the same error for ever.
      expel(this.head!, error);
    }
  }

  protected tryTake(call: HookCall): boolean {
    return this.ask(...call);
  }

  /** Only a Condition comes here. */
  protected giveBack([, state]: HookCall): void {
    if (!this.ask('tryRelease', state)) {
      throw new IllegalStateError(`tryRelease(state) must free ${this.identity.label} for Condition.wait`);
    }
  }
}

/**
 * A base for your own primitives, after Java's AbstractQueuedSynchronizer. You keep a number, `state`,
 * and override the hooks that say when a caller may go. It adds the FIFO line, signals and timeouts.
 *
 * A hook is synchronous, returns a boolean, and should only read and write state. One that throws fails
 * only the call that it was asked about. Where a `Semaphore` or a `Condition` will do, it is less work.
 *
 * @example
 * class Latch extends QueuedSynchronizer {
 *   protected override tryAcquireShared() { return this.state === 1; }
 *   protected override tryReleaseShared() { this.state = 1; return true; }
 * }
 */
export class QueuedSynchronizer {
  readonly #gate: HookGate;
  /** The subclass's to use. It starts at 0. Waiters are reconsidered on a release, not on each change. */
  protected state: number = 0;

  static {
    present(this.prototype, (synchronizer) => ({
      name: synchronizer.#gate.identity.name,
      queueLength: synchronizer.queueLength,
      state: synchronizer.state,
    }));
  }

  constructor(options?: LockOptions) {
    this.#gate = new HookGate(identifyLock('QueuedSynchronizer', options), (hook, arg) => {
      const answer: unknown = this[hook](arg!);
      // Java's -1 for "no", and the promise of an async hook, would both pass for "yes".
      if (typeof answer !== 'boolean') throw badArgument(`the result of ${hook}`, 'a boolean', answer);
      return answer;
    });
  }

  /** How many calls wait to acquire. */
  get queueLength(): number {
    return this.#gate.size;
  }

  /**
   * Waits until it is first in line and `tryAcquire(arg)` is true.
   *
   * Cancellation: an abort or timeout gives up the place in line, and the next waiter is tried at once.
   */
  acquire(arg: number = 1, options?: WaitOptions): Promise<void> {
    return this.#acquire('tryAcquire', arg, options);
  }

  /**
   * Waits until it is first in line and `tryAcquireShared(arg)` is true.
   *
   * Cancellation: as `acquire`.
   */
  acquireShared(arg: number = 1, options?: WaitOptions): Promise<void> {
    return this.#acquire('tryAcquireShared', arg, options);
  }

  /** Returns `tryRelease(arg)`. If that is true, waiters are tried in order until one must stay. */
  release(arg: number = 1): boolean {
    return this.#release('tryRelease', arg);
  }

  /** Returns `tryReleaseShared(arg)`. If that is true, waiters are tried in order until one must stay. */
  releaseShared(arg: number = 1): boolean {
    return this.#release('tryReleaseShared', arg);
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. */
  cancelWaiters(reason?: unknown): void {
    this.#gate.failAll(reason);
  }

  /** A new condition for exclusive holders. */
  newCondition(): SynchronizerCondition {
    const gate = this.#gate;
    const isHeld = (): boolean => gate.ask('isHeldExclusively');
    const holdOf = (): unknown => isHeld() && new GuardlessHold<HookCall>(gate, ['tryAcquire', this.state]);
    const condition = new Condition({ gate, isHeld, holdOf });
    const noGuard = undefined as unknown as Guard;
    return {
      wait: (options) => condition.wait(noGuard, options),
      waitFor: (predicate, options) => condition.waitFor(noGuard, predicate, options),
      signal: () => condition.signal(),
      signalAll: () => condition.signalAll(),
      get queueLength() {
        return condition.queueLength;
      },
    };
  }

  /** Takes exclusive hold if `state` allows it, and says whether it did. */
  protected tryAcquire(_arg: number): boolean {
    throw this.#missing('tryAcquire');
  }

  /** Gives back an exclusive hold, and says whether a waiter may now be able to go. */
  protected tryRelease(_arg: number): boolean {
    throw this.#missing('tryRelease');
  }

  /** Takes a shared hold if `state` allows it, and says whether it did. */
  protected tryAcquireShared(_arg: number): boolean {
    throw this.#missing('tryAcquireShared');
  }

  /** Gives back a shared hold, and says whether a waiter may now be able to go. */
  protected tryReleaseShared(_arg: number): boolean {
    throw this.#missing('tryReleaseShared');
  }

  /** Whether it is held exclusively. Only conditions ask. */
  protected isHeldExclusively(): boolean {
    throw this.#missing('isHeldExclusively');
  }

  #acquire(hook: Hook, arg: number, options: WaitOptions | undefined): Promise<void> {
    const gate = this.#gate;
    try {
      checkNumber('arg', arg);
      checkWait(options, gate.identity);
      if (!gate.size && gate.ask(hook, arg)) {
        tracer?.passed(gate.identity);
        return Promise.resolve();
      }
    } catch (error) {
      return Promise.reject(error);
    }
    return gate.park(new HookWaiter([hook, arg]), options);
  }

  #release(hook: Hook, arg: number): boolean {
    const freed = this.#gate.ask(hook, checkNumber('arg', arg));
    if (freed) this.#gate.reconsider();
    return freed;
  }

  #missing(hook: Hook): Error {
    return new IllegalStateError(`Override ${hook} to use ${this.#gate.identity.label} this way`);
  }
}
