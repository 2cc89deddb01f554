import { badArgument, checkWait } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { isThenable } from '../core/thenable.js';
import type { WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/waiter.js';
import { supplyWith } from './execution.js';
import { Getter, gettersOf, identityOf, KIND } from './getter.js';
import {
  countDependents,
  drain,
  FULFILLED,
  isCancelled,
  observe,
  PENDING,
  REJECTED,
  reportIfUnobserved,
  settle,
  toPromise,
} from './graph.js';
import { cancellation, interrupt, limitTime, upstreamOf } from './interrupt.js';
import type { Stage } from './stage.js';
import type { CancelOptions, FutureState, Supplier, SupplyOptions } from './types.js';

/** The half of `CompletableFuture` that settles and reads one future. It must have no fields. */
export abstract class Future<T> {
  /** @internal */
  abstract get stage(): Stage;

  /** How it stands now. Reading this does not count as observing a failure. */
  get state(): FutureState {
    if (this.isCancelled) return 'cancelled';
    return (['pending', 'fulfilled', 'rejected'] as const)[this.stage.state]!;
  }

  /** Whether it has settled, in any way. */
  get isDone(): boolean {
    return this.stage.state !== PENDING;
  }

  /** Whether it was cancelled, or passed on the cancellation of a source. */
  get isCancelled(): boolean {
    return isCancelled(this.stage);
  }

  /** Whether it has failed, by cancellation too. */
  get isCompletedExceptionally(): boolean {
    return this.stage.state === REJECTED;
  }

  /** How many stages and calls wait for it. */
  get numberOfDependents(): number {
    return countDependents(this.stage);
  }

  /** The value, or `fallback` while pending. Throws the error if it has failed. */
  getNow<U = T>(fallback: U): T | U {
    const { stage } = this;
    if (stage.state !== REJECTED) return stage.state ? (stage.outcome as T) : fallback;
    observe(stage);
    throw stage.outcome;
  }

  /** The value. Throws `IllegalStateError` unless `state` is `'fulfilled'`. */
  resultNow(): T {
    return outcomeIf(this, 'fulfilled') as T;
  }

  /** The error. Throws `IllegalStateError` unless `state` is `'rejected'`. */
  exceptionNow(): unknown {
    return outcomeIf(this, 'rejected');
  }

  /**
   * Waits for the outcome.
   *
   * Cancellation: an abort or timeout ends this wait only, and leaves the future as it is.
   */
  get(options?: WaitOptions): Promise<T> {
    try {
      checkWait(options);
    } catch (error) {
      return Promise.reject(error);
    }
    return this.isDone ? toPromise(this.stage) : gettersOf(this.stage).park(new Getter(this.stage), options);
  }

  /** As on a promise. `exceptionally` is the form that returns a future. */
  catch<B = never>(onRejected?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<T | B> {
    return toPromise<T>(this.stage).catch(onRejected);
  }

  /** As on a promise. `whenComplete` is the form that returns a future. */
  finally(onFinally?: (() => unknown) | null): Promise<T> {
    return toPromise<T>(this.stage).finally(onFinally);
  }

  /**
   * Fulfils it and runs its plain stages. Returns false, and does nothing, if it was completed before.
   * Given a thenable, it stays pending until that settles, and only a cancellation or timeout can come first.
   */
  complete(value: T | PromiseLike<T>): boolean {
    const { stage } = this;
    if (stage.isDecided) return false;
    stage.commit(value);
    return true;
  }

  /** Fails it and runs its plain stages. Returns false, and does nothing, if it was completed before. */
  completeExceptionally(error: unknown): boolean {
    const { stage } = this;
    if (stage.isDecided) return false;
    settle(stage, REJECTED, error);
    drain();
    return true;
  }

  /**
   * Completes it with what `supplier` gives, unless something else does first.
   *
   * Cancellation: cancelling or timing out this future aborts the supplier's signal, or skips the supplier.
   */
  completeAsync(supplier: Supplier<T>, options?: SupplyOptions): this {
    supplyWith(this.stage, supplier, options);
    return this;
  }

  /** Fails it with `CancellationError` and aborts its supplier's signal. Returns false if it had settled. */
  cancel(options?: CancelOptions): boolean {
    const upstream = upstreamOf(options);
    if (this.isDone) return false;
    const error = cancellation(identityOf(this.stage).label);
    interrupt(this.stage, error, upstream ? error : undefined);
    return true;
  }

  /**
   * Fails this same future with `TimeoutError` unless it settles within `ms`. To leave a shared future
   * alone, time its `copy()`.
   *
   * Cancellation: the timeout aborts its supplier's signal, and with `upstream` cancels its sources.
   */
  orTimeout(ms: number, options?: CancelOptions): this {
    const upstream = upstreamOf(options);
    limitTime(this.stage, ms, () => {
      const cause = waitTimeout(identityOf(this.stage), ms);
      interrupt(this.stage, cause, upstream ? cancellation(KIND, { cause }) : undefined);
    });
    return this;
  }

  /**
   * Fulfils this same future with `value` unless it settles within `ms`.
   *
   * Cancellation: the timeout aborts its supplier's signal, and leaves its sources alone.
   */
  completeOnTimeout(value: T, ms: number): this {
    const { stage } = this;
    limitTime(stage, ms, () => {
      const scopes = stage.extras?.scopes;
      stage.commit(value);
      scopes?.forEach((scope) => scope.abort(waitTimeout(identityOf(this.stage), ms)));
    });
    return this;
  }

  /** Sets the value even if it has settled. Stages that have run keep their results. For error recovery. */
  obtrudeValue(value: T): void {
    if (isThenable(value)) throw badArgument('value', 'a plain value, not a thenable', value);
    obtrude(this.stage, FULFILLED, value);
  }

  /** Sets the error even if it has settled. Stages that have run keep their results. */
  obtrudeException(error: unknown): void {
    obtrude(this.stage, REJECTED, error);
  }
}

function obtrude(stage: Stage, state: number, outcome: unknown): void {
  if (settle(stage, state, outcome)) return drain();
  // The failure that is replaced has been dealt with. A new one has yet to be seen.
  observe(stage);
  Object.assign(stage, { state, outcome });
  stage.dependents ??= null;
  reportIfUnobserved(stage);
}

function outcomeIf({ stage, state }: Future<unknown>, expected: FutureState): unknown {
  const failed = stage.state === REJECTED;
  if (failed) observe(stage);
  if (state === expected) return stage.outcome;
  throw new IllegalStateError(
    `${identityOf(stage).label} is ${state}, not ${expected}`,
    failed ? { cause: stage.outcome } : undefined,
  );
}
