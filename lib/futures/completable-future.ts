// The public class. A future wraps one `Stage`, and each method checks its arguments and then works on that.
import { badArgument, checkFunction, checkWait, isThenable } from '../core/check.js';
import { IllegalStateError } from '../core/errors.js';
import { present } from '../core/present.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import {
  defer,
  delayed,
  direct,
  type Executor,
  type Supplier,
  type SupplyOptions,
  supplyWith,
} from './execution.js';
import { Getter, gettersOf, identityOf, KIND } from './getter.js';
import {
  attach,
  countDependents,
  drain,
  isCancelled,
  observe,
  obtrude,
  runAs,
  running,
  settle,
  toPromise,
} from './graph.js';
import { awaitAll, awaitAny, toArray, type Wiring } from './inputs.js';
import {
  cancellation,
  type CancelOptions,
  interrupt,
  interruptWithValue,
  limitTime,
  upstreamOf,
} from './interrupt.js';
import { ACCEPT, APPLY, HANDLE, RECOVER, type Shape, WATCH } from './shape.js';
import { Stage, type StageFunction, toStage } from './stage.js';
import { FULFILLED, type FutureState, isDecided, isSettled, REJECTED, WAITING } from './state.js';

type Mapper<In, Out> = (input: In) => Out | PromiseLike<Out>;
type PairMapper<A, B, Out> = (first: A, second: B) => Out | PromiseLike<Out>;
type OutcomeMapper<T, Out> = (value: T | undefined, error: unknown) => Out | PromiseLike<Out>;

/**
 * A promise that can be completed, read, cancelled and timed out from outside. If you only wait for a
 * result, a plain promise is enough.
 *
 * A plain stage runs synchronously when its input settles, or at once if it has; one made ready inside
 * another stage's function runs after that function. Its `*Async` twin runs in a microtask or on an executor.
 * A stage whose function returns a thenable waits for it, and a failure skips the functions that take a value.
 *
 * @example
 * const user = await CompletableFuture.supplyAsync(({ signal }) => loadUser(id, signal))
 *   .thenCombine(loadSettings(id), (user, settings) => ({ ...user, settings }))
 *   .orTimeout(500, { upstream: true })
 *   .exceptionally(() => guest);
 */
export class CompletableFuture<T> implements PromiseLike<T> {
  readonly #stage = new Stage();

  static {
    present(this.prototype, (future) => ({
      name: identityOf(future.#stage).name,
      state: future.state,
      numberOfDependents: future.numberOfDependents,
    }));
    // In JSON a future is `{}`, as a promise is.
    Object.assign(this.prototype, { toJSON: undefined });
  }

  /** A pending future, to be settled with `complete`, `completeExceptionally` or `cancel`. */
  constructor(options?: NameOptions) {
    // One test and one call, because a longer constructor slows every stage.
    if (options !== undefined || running.member !== undefined) setUp(this, options);
  }

  /** @internal */
  get stage(): Stage {
    return this.#stage;
  }

  /** A future that has `value` already. */
  static completedFuture(): CompletableFuture<void>;
  static completedFuture<T>(value: T): CompletableFuture<Awaited<T>>;
  static completedFuture(value?: unknown): CompletableFuture<unknown> {
    const future = new CompletableFuture();
    future.complete(value);
    return future;
  }

  /** A future that has failed with `error` already. */
  static failedFuture<T = never>(error: unknown): CompletableFuture<T> {
    const future = new CompletableFuture<T>();
    future.completeExceptionally(error);
    return future;
  }

  /** A future that follows a promise or other thenable. A future is returned as it is. */
  static from<T>(thenable: T): CompletableFuture<Awaited<T>> {
    if (thenable instanceof CompletableFuture) return thenable as CompletableFuture<Awaited<T>>;
    const future = new CompletableFuture<Awaited<T>>();
    attach(future.stage, toStage(thenable));
    drain();
    return future;
  }

  /**
   * Runs `supplier` in a microtask or on `executor`, and completes with its result.
   *
   * Cancellation: `cancel`, a timeout or `signal` fails the future at once, and aborts the supplier's signal.
   * A supplier that has not started never does.
   */
  static supplyAsync<T>(supplier: Supplier<T>, options?: SupplyOptions): CompletableFuture<T> {
    return new CompletableFuture<T>().completeAsync(supplier, options);
  }

  /** As `supplyAsync`, with no value. */
  static runAsync(action: Supplier<unknown>, options?: SupplyOptions): CompletableFuture<void> {
    checkFunction('action', action);
    return CompletableFuture.supplyAsync((context) => withoutValue(action(context)), options);
  }

  /**
   * Waits for every input, even after one has failed. Gives their values, or the leftmost failure. A timeout on
   * the result therefore hides an early failure, so time out each input instead.
   */
  static allOf<const A extends readonly unknown[]>(
    futures: A,
  ): CompletableFuture<{ -readonly [K in keyof A]: Awaited<A[K]> }>;
  static allOf<T>(futures: Iterable<T>): CompletableFuture<Awaited<T>[]>;
  static allOf(futures: Iterable<unknown>): CompletableFuture<unknown> {
    return ofMany(awaitAll, futures);
  }

  /** Settles as the first input to settle does, and leaves the others running. With none it stays pending. */
  static anyOf<A extends Iterable<unknown>>(
    futures: A,
  ): CompletableFuture<A extends Iterable<infer T> ? Awaited<T> : never> {
    return ofMany(awaitAny, futures);
  }

  /** An executor that waits `ms` before it runs each task, or hands it to `executor`. */
  static delayedExecutor(ms: number, executor: Executor = direct): Executor {
    return delayed(ms, executor);
  }

  /** Its state now. Reading this does not count as observing a failure. */
  get state(): FutureState {
    if (this.isCancelled) return 'cancelled';
    if (!this.isDone) return 'pending';
    return this.isCompletedExceptionally ? 'rejected' : 'fulfilled';
  }

  /** Whether it has settled, in any way. */
  get isDone(): boolean {
    return isSettled(this.#stage);
  }

  /** Whether it was cancelled, or passed on the cancellation of a source. */
  get isCancelled(): boolean {
    return isCancelled(this.#stage);
  }

  /** Whether it has failed, by cancellation too. */
  get isCompletedExceptionally(): boolean {
    return this.#stage.state === REJECTED;
  }

  /** How many stages and calls wait for it. */
  get numberOfDependents(): number {
    return countDependents(this.#stage);
  }

  /** The value, or `fallback` while pending. Throws the error if it has failed. */
  getNow<U = T>(fallback: U): T | U {
    const stage = this.#stage;
    if (stage.state !== REJECTED) return stage.state === FULFILLED ? (stage.outcome as T) : fallback;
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
      if (options !== undefined) checkWait(options, identityOf(this.#stage));
    } catch (error) {
      return Promise.reject(error);
    }
    return this.isDone
      ? toPromise(this.#stage)
      : gettersOf(this.#stage).park(new Getter(this.#stage), options);
  }

  /** As on a promise: returns a native promise, and calls back in a microtask, in the caller's context. */
  then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return toPromise<T>(this.#stage).then(onFulfilled, onRejected);
  }

  /** As on a promise. `exceptionally` is the form that returns a future. */
  catch<B = never>(onRejected?: ((error: unknown) => B | PromiseLike<B>) | null): Promise<T | B> {
    return toPromise<T>(this.#stage).catch(onRejected);
  }

  /** As on a promise. `whenComplete` is the form that returns a future. */
  finally(onFinally?: (() => unknown) | null): Promise<T> {
    return toPromise<T>(this.#stage).finally(onFinally);
  }

  /**
   * Fulfils it and runs its plain stages. Returns false, and does nothing, if it was completed before.
   * Given a thenable, it stays pending until that settles, and only a cancellation or timeout can come first.
   */
  complete(value: T | PromiseLike<T>): boolean {
    const stage = this.#stage;
    if (isDecided(stage)) return false;
    stage.commit(value);
    return true;
  }

  /** Fails it and runs its plain stages. Returns false, and does nothing, if it was completed before. */
  completeExceptionally(error: unknown): boolean {
    const stage = this.#stage;
    if (isDecided(stage)) return false;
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
    supplyWith(this.#stage, supplier, options);
    return this;
  }

  /** Fails it with `CancellationError` and aborts its supplier's signal. Returns false if it had settled. */
  cancel(options?: CancelOptions): boolean {
    const upstream = upstreamOf(options);
    if (this.isDone) return false;
    const error = cancellation(identityOf(this.#stage).label);
    interrupt(this.#stage, error, upstream ? error : undefined);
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
    limitTime(this.#stage, ms, (cause) => {
      interrupt(this.#stage, cause, upstream ? cancellation(KIND, { cause }) : undefined);
    });
    return this;
  }

  /**
   * Fulfils this same future with `value` unless it settles within `ms`.
   *
   * Cancellation: the timeout aborts its supplier's signal, and leaves its sources alone.
   */
  completeOnTimeout(value: T, ms: number): this {
    limitTime(this.#stage, ms, (error) => interruptWithValue(this.#stage, value, error));
    return this;
  }

  /** Sets the value even if it has settled. Stages that have run keep their results. For error recovery. */
  obtrudeValue(value: T): void {
    if (isThenable(value)) throw badArgument('value', 'a plain value, not a thenable', value);
    obtrude(this.#stage, FULFILLED, value);
  }

  /** Sets the error even if it has settled. Stages that have run keep their results. */
  obtrudeException(error: unknown): void {
    obtrude(this.#stage, REJECTED, error);
  }

  /** A future with the same outcome, which can be cancelled or timed out without touching this one. */
  copy(): CompletableFuture<T> {
    const copy = new CompletableFuture<T>();
    attach(copy.stage, this.stage);
    drain();
    return copy;
  }

  /** Maps the value. */
  thenApply<U>(fn: Mapper<T, U>): CompletableFuture<U> {
    const source = this.#stage;
    if (source.state !== WAITING || typeof fn !== 'function') return ofOne(this, APPLY, fn);
    // `ofOne`, unrolled for a pending source, which the benchmark shows to be faster.
    const future = new CompletableFuture<U>();
    const stage = future.#stage;
    stage.shape = APPLY;
    stage.fn = fn as StageFunction;
    attach(stage, source);
    return future;
  }

  /** `thenApply` in a microtask or on `executor`. */
  thenApplyAsync<U>(fn: Mapper<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, APPLY, fn, executor);
  }

  /** Uses the value, and gives none. */
  thenAccept(fn: Mapper<T, unknown>): CompletableFuture<void> {
    return ofOne(this, ACCEPT, fn);
  }

  /** `thenAccept` in a microtask or on `executor`. */
  thenAcceptAsync(fn: Mapper<T, unknown>, executor: Executor = direct): CompletableFuture<void> {
    return ofOne(this, ACCEPT, fn, executor);
  }

  /** Runs `fn`, with no argument, after a success. */
  thenRun(fn: () => unknown): CompletableFuture<void> {
    return ofOne(this, ACCEPT, withoutInput(fn));
  }

  /** `thenRun` in a microtask or on `executor`. */
  thenRunAsync(fn: () => unknown, executor: Executor = direct): CompletableFuture<void> {
    return ofOne(this, ACCEPT, withoutInput(fn), executor);
  }

  /** Goes on with the future or promise that `fn` returns. Upstream cancellation reaches that future. */
  thenCompose<U>(fn: Mapper<T, U>): CompletableFuture<U> {
    return composing(ofOne(this, APPLY, fn));
  }

  /** `thenCompose` in a microtask or on `executor`. */
  thenComposeAsync<U>(fn: Mapper<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, APPLY, fn, executor);
  }

  /** Maps either outcome: `fn` gets `(value, undefined)` or `(undefined, error)`. */
  handle<U>(fn: OutcomeMapper<T, U>): CompletableFuture<U> {
    return ofOne(this, HANDLE, fn);
  }

  /** `handle` in a microtask or on `executor`. */
  handleAsync<U>(fn: OutcomeMapper<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, HANDLE, fn, executor);
  }

  /** Shows either outcome to `fn`, then passes it on. A failure of `fn` replaces only a success. */
  whenComplete(fn: OutcomeMapper<T, unknown>): CompletableFuture<T> {
    return ofOne(this, WATCH, fn);
  }

  /** `whenComplete` in a microtask or on `executor`. */
  whenCompleteAsync(fn: OutcomeMapper<T, unknown>, executor: Executor = direct): CompletableFuture<T> {
    return ofOne(this, WATCH, fn, executor);
  }

  /** Recovers from a failure, a cancellation too, and passes a value on. */
  exceptionally<U = T>(fn: Mapper<unknown, U>): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn);
  }

  /** `exceptionally` in a microtask or on `executor`. */
  exceptionallyAsync<U = T>(fn: Mapper<unknown, U>, executor: Executor = direct): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn, executor);
  }

  /** Recovers with the future or promise that `fn` returns. */
  exceptionallyCompose<U = T>(fn: Mapper<unknown, U>): CompletableFuture<T | U> {
    return composing(ofOne(this, RECOVER, fn));
  }

  /** `exceptionallyCompose` in a microtask or on `executor`. */
  exceptionallyComposeAsync<U = T>(
    fn: Mapper<unknown, U>,
    executor: Executor = direct,
  ): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn, executor);
  }

  /** Waits for both, and maps their values. If both fail, this future's error wins. */
  thenCombine<U, V>(other: PromiseLike<U>, fn: PairMapper<T, U, V>): CompletableFuture<V> {
    return ofTwo(awaitAll, this, other, APPLY, withPair(fn));
  }

  /** `thenCombine` in a microtask or on `executor`. */
  thenCombineAsync<U, V>(
    other: PromiseLike<U>,
    fn: PairMapper<T, U, V>,
    executor: Executor = direct,
  ): CompletableFuture<V> {
    return ofTwo(awaitAll, this, other, APPLY, withPair(fn), executor);
  }

  /** Waits for both, and uses their values. */
  thenAcceptBoth<U>(other: PromiseLike<U>, fn: PairMapper<T, U, unknown>): CompletableFuture<void> {
    return ofTwo(awaitAll, this, other, ACCEPT, withPair(fn));
  }

  /** `thenAcceptBoth` in a microtask or on `executor`. */
  thenAcceptBothAsync<U>(
    other: PromiseLike<U>,
    fn: PairMapper<T, U, unknown>,
    executor: Executor = direct,
  ): CompletableFuture<void> {
    return ofTwo(awaitAll, this, other, ACCEPT, withPair(fn), executor);
  }

  /** Runs `fn` after both have succeeded. */
  runAfterBoth(other: PromiseLike<unknown>, fn: () => unknown): CompletableFuture<void> {
    return ofTwo(awaitAll, this, other, ACCEPT, withoutInput(fn));
  }

  /** `runAfterBoth` in a microtask or on `executor`. */
  runAfterBothAsync(
    other: PromiseLike<unknown>,
    fn: () => unknown,
    executor: Executor = direct,
  ): CompletableFuture<void> {
    return ofTwo(awaitAll, this, other, ACCEPT, withoutInput(fn), executor);
  }

  /** Maps the value of whichever settles first, or passes on its failure. */
  applyToEither<U, V>(other: PromiseLike<U>, fn: Mapper<T | U, V>): CompletableFuture<V> {
    return ofTwo(awaitAny, this, other, APPLY, fn);
  }

  /** `applyToEither` in a microtask or on `executor`. */
  applyToEitherAsync<U, V>(
    other: PromiseLike<U>,
    fn: Mapper<T | U, V>,
    executor: Executor = direct,
  ): CompletableFuture<V> {
    return ofTwo(awaitAny, this, other, APPLY, fn, executor);
  }

  /** Uses the value of whichever settles first, or passes on its failure. */
  acceptEither<U>(other: PromiseLike<U>, fn: Mapper<T | U, unknown>): CompletableFuture<void> {
    return ofTwo(awaitAny, this, other, ACCEPT, fn);
  }

  /** `acceptEither` in a microtask or on `executor`. */
  acceptEitherAsync<U>(
    other: PromiseLike<U>,
    fn: Mapper<T | U, unknown>,
    executor: Executor = direct,
  ): CompletableFuture<void> {
    return ofTwo(awaitAny, this, other, ACCEPT, fn, executor);
  }

  /** Runs `fn` if the first of the two to settle has succeeded. */
  runAfterEither(other: PromiseLike<unknown>, fn: () => unknown): CompletableFuture<void> {
    return ofTwo(awaitAny, this, other, ACCEPT, withoutInput(fn));
  }

  /** `runAfterEither` in a microtask or on `executor`. */
  runAfterEitherAsync(
    other: PromiseLike<unknown>,
    fn: () => unknown,
    executor: Executor = direct,
  ): CompletableFuture<void> {
    return ofTwo(awaitAny, this, other, ACCEPT, withoutInput(fn), executor);
  }
}

/** Gives a new future its name, and its owner if a child of a TaskGroup has made it. */
function setUp(future: CompletableFuture<unknown>, options: NameOptions | undefined): void {
  if (options !== undefined) gettersOf(future.stage, options);
  if (!running.member) return;
  running.member.adopt(future.stage);
  Object.defineProperty(future, 'then', thenThatKnowsItsReader);
}

/**
 * A group has to tell a child's own wait for its future from a wait outside. `await` and `Promise.all` call `then`
 * a microtask later, when the child's code is no longer running. But they read `then` at once.
 */
const thenThatKnowsItsReader: PropertyDescriptor = {
  configurable: true,
  get(this: object): unknown {
    const then = Reflect.get(Object.getPrototypeOf(this) as object, 'then', this) as () => unknown;
    const reader = running.member;
    if (!reader) return then;
    return (...callbacks: unknown[]): unknown =>
      runAs(reader, () => Reflect.apply(then, this, callbacks) as unknown);
  },
  set(this: object, value: unknown): void {
    Object.defineProperty(this, 'then', { value, writable: true, enumerable: true });
  },
};

function outcomeIf({ stage, state }: CompletableFuture<unknown>, expected: FutureState): unknown {
  const failed = stage.state === REJECTED;
  if (failed) observe(stage);
  if (state === expected) return stage.outcome;
  throw new IllegalStateError(
    `${identityOf(stage).label} is ${state}, not ${expected}`,
    failed ? { cause: stage.outcome } : undefined,
  );
}

/** A `…Compose` stage starts work, so in a TaskGroup it must not run after its child has ended. */
function composing<U>(future: CompletableFuture<U>): CompletableFuture<U> {
  future.stage.member?.markComposing();
  return future;
}

function withoutInput(fn: () => unknown): () => unknown {
  checkFunction('fn', fn);
  return () => fn();
}

/** A future stays a future, so that upstream cancellation reaches it. */
function withoutValue(result: unknown): PromiseLike<void> | void {
  if (result instanceof CompletableFuture) return result.thenAccept(() => {});
  if (isThenable(result)) return Promise.resolve(result).then(() => {});
}

function withPair<A, B>(fn: PairMapper<A, B, unknown>): (pair: [A, B]) => unknown {
  checkFunction('fn', fn);
  return (pair) => fn(...pair);
}

/** A stage that has no input yet. It is a plain one unless there is an executor. */
function newStage<U>(shape: Shape, fn: unknown, executor: Executor | undefined): CompletableFuture<U> {
  checkFunction('fn', fn);
  const future = new CompletableFuture<U>();
  const { stage } = future;
  stage.shape = shape;
  stage.fn = fn as StageFunction;
  if (executor !== undefined) defer(stage, executor);
  return future;
}

function ofOne<U>(
  source: CompletableFuture<unknown>,
  shape: Shape,
  fn: unknown,
  executor?: Executor,
): CompletableFuture<U> {
  const future = newStage<U>(shape, fn, executor);
  attach(future.stage, source.stage);
  drain();
  return future;
}

function ofTwo<U>(
  wire: Wiring,
  source: CompletableFuture<unknown>,
  other: unknown,
  shape: Shape,
  fn: unknown,
  executor?: Executor,
): CompletableFuture<U> {
  if (!isThenable(other)) throw badArgument('other', 'a future or a promise', other);
  return ofMany(wire, [source, other], newStage(shape, fn, executor));
}

function ofMany<U>(
  wire: Wiring,
  inputs: Iterable<unknown>,
  future = new CompletableFuture<U>(),
): CompletableFuture<U> {
  const sources = toArray('futures', inputs).map((input) =>
    input instanceof CompletableFuture ? input.stage : toStage(input),
  );
  wire(future.stage, sources);
  drain();
  return future;
}
