/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging, @typescript-eslint/no-empty-object-type
   -- The interface declares what the static block inherits. */
import { badArgument, checkFunction } from '../core/check.js';
import { isThenable } from '../core/thenable.js';
import type { NameOptions } from '../core/types.js';
import { defer, delayed, direct } from './execution.js';
import { Future } from './future.js';
import { gettersOf } from './getter.js';
import { attach, drain, PENDING, toPromise } from './graph.js';
import { awaitAll, awaitAny, toArray, type Wiring } from './inputs.js';
import { ACCEPT, APPLY, HANDLE, RECOVER, Stage, type StageFunction, toStage, WATCH } from './stage.js';
import type { Executor, Supplier, SupplyOptions } from './types.js';

type Step<In, Out> = (input: In) => Out | PromiseLike<Out>;
type PairStep<A, B, Out> = (first: A, second: B) => Out | PromiseLike<Out>;
type Handler<T, Out> = (value: T | undefined, error: unknown) => Out | PromiseLike<Out>;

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
  // In place of `extends`: V8 does not inline a derived constructor, which costs a chain a third of its speed.
  static {
    Object.setPrototypeOf(this.prototype, Future.prototype);
  }

  readonly #stage = new Stage();

  /** A pending future, to be settled with `complete`, `completeExceptionally` or `cancel`. */
  constructor(options?: NameOptions) {
    if (options !== undefined) gettersOf(this.#stage, options);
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

  /** Waits for every input, even after one has failed. Gives their values, or the leftmost failure. */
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

  /** As on a promise: returns a native promise, and calls back in a microtask, in the caller's context. */
  then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    return toPromise<T>(this.#stage).then(onFulfilled, onRejected);
  }

  /** A future with the same outcome, which can be cancelled or timed out without touching this one. */
  copy(): CompletableFuture<T> {
    const copy = new CompletableFuture<T>();
    attach(copy.stage, this.stage);
    drain();
    return copy;
  }

  /** Maps the value. */
  thenApply<U>(fn: Step<T, U>): CompletableFuture<U> {
    const source = this.#stage;
    if (source.state !== PENDING || typeof fn !== 'function') return ofOne(this, APPLY, fn);
    // `ofOne`, unrolled for a pending source, which the benchmark shows to be faster.
    const future = new CompletableFuture<U>();
    const stage = future.#stage;
    stage.shape = APPLY;
    stage.fn = fn as StageFunction;
    attach(stage, source);
    return future;
  }

  /** `thenApply` in a microtask or on `executor`. */
  thenApplyAsync<U>(fn: Step<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, APPLY, fn, executor);
  }

  /** Uses the value, and gives none. */
  thenAccept(fn: Step<T, unknown>): CompletableFuture<void> {
    return ofOne(this, ACCEPT, fn);
  }

  /** `thenAccept` in a microtask or on `executor`. */
  thenAcceptAsync(fn: Step<T, unknown>, executor: Executor = direct): CompletableFuture<void> {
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
  thenCompose<U>(fn: Step<T, U>): CompletableFuture<U> {
    return ofOne(this, APPLY, fn);
  }

  /** `thenCompose` in a microtask or on `executor`. */
  thenComposeAsync<U>(fn: Step<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, APPLY, fn, executor);
  }

  /** Maps either outcome: `fn` gets `(value, undefined)` or `(undefined, error)`. */
  handle<U>(fn: Handler<T, U>): CompletableFuture<U> {
    return ofOne(this, HANDLE, fn);
  }

  /** `handle` in a microtask or on `executor`. */
  handleAsync<U>(fn: Handler<T, U>, executor: Executor = direct): CompletableFuture<U> {
    return ofOne(this, HANDLE, fn, executor);
  }

  /** Shows either outcome to `fn`, then passes it on. A failure of `fn` replaces only a success. */
  whenComplete(fn: Handler<T, unknown>): CompletableFuture<T> {
    return ofOne(this, WATCH, fn);
  }

  /** `whenComplete` in a microtask or on `executor`. */
  whenCompleteAsync(fn: Handler<T, unknown>, executor: Executor = direct): CompletableFuture<T> {
    return ofOne(this, WATCH, fn, executor);
  }

  /** Recovers from a failure, a cancellation too, and passes a value on. */
  exceptionally<U = T>(fn: Step<unknown, U>): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn);
  }

  /** `exceptionally` in a microtask or on `executor`. */
  exceptionallyAsync<U = T>(fn: Step<unknown, U>, executor: Executor = direct): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn, executor);
  }

  /** Recovers with the future or promise that `fn` returns. */
  exceptionallyCompose<U = T>(fn: Step<unknown, U>): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn);
  }

  /** `exceptionallyCompose` in a microtask or on `executor`. */
  exceptionallyComposeAsync<U = T>(
    fn: Step<unknown, U>,
    executor: Executor = direct,
  ): CompletableFuture<T | U> {
    return ofOne(this, RECOVER, fn, executor);
  }

  /** Waits for both, and maps their values. If both fail, this future's error wins. */
  thenCombine<U, V>(other: PromiseLike<U>, fn: PairStep<T, U, V>): CompletableFuture<V> {
    return ofTwo(awaitAll, this, other, APPLY, withPair(fn));
  }

  /** `thenCombine` in a microtask or on `executor`. */
  thenCombineAsync<U, V>(
    other: PromiseLike<U>,
    fn: PairStep<T, U, V>,
    executor: Executor = direct,
  ): CompletableFuture<V> {
    return ofTwo(awaitAll, this, other, APPLY, withPair(fn), executor);
  }

  /** Waits for both, and uses their values. */
  thenAcceptBoth<U>(other: PromiseLike<U>, fn: PairStep<T, U, unknown>): CompletableFuture<void> {
    return ofTwo(awaitAll, this, other, ACCEPT, withPair(fn));
  }

  /** `thenAcceptBoth` in a microtask or on `executor`. */
  thenAcceptBothAsync<U>(
    other: PromiseLike<U>,
    fn: PairStep<T, U, unknown>,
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
  applyToEither<U, V>(other: PromiseLike<U>, fn: Step<T | U, V>): CompletableFuture<V> {
    return ofTwo(awaitAny, this, other, APPLY, fn);
  }

  /** `applyToEither` in a microtask or on `executor`. */
  applyToEitherAsync<U, V>(
    other: PromiseLike<U>,
    fn: Step<T | U, V>,
    executor: Executor = direct,
  ): CompletableFuture<V> {
    return ofTwo(awaitAny, this, other, APPLY, fn, executor);
  }

  /** Uses the value of whichever settles first, or passes on its failure. */
  acceptEither<U>(other: PromiseLike<U>, fn: Step<T | U, unknown>): CompletableFuture<void> {
    return ofTwo(awaitAny, this, other, ACCEPT, fn);
  }

  /** `acceptEither` in a microtask or on `executor`. */
  acceptEitherAsync<U>(
    other: PromiseLike<U>,
    fn: Step<T | U, unknown>,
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

export interface CompletableFuture<T> extends Future<T> {}

function withoutInput(fn: () => unknown): () => unknown {
  checkFunction('fn', fn);
  return () => fn();
}

/** A future stays a future, so that upstream cancellation reaches it. */
function withoutValue(result: unknown): PromiseLike<void> | void {
  if (result instanceof CompletableFuture) return result.thenAccept(() => {});
  if (isThenable(result)) return Promise.resolve(result).then(() => {});
}

function withPair<A, B>(fn: PairStep<A, B, unknown>): (pair: [A, B]) => unknown {
  checkFunction('fn', fn);
  return (pair) => fn(...pair);
}

/** A stage that has no input yet. It is a plain one unless there is an executor. */
function newStage<U>(shape: number, fn: unknown, executor: Executor | undefined): CompletableFuture<U> {
  checkFunction('fn', fn);
  const future = new CompletableFuture<U>();
  const { stage } = future;
  stage.shape = shape;
  stage.fn = fn as StageFunction;
  if (executor !== undefined) defer(stage, executor);
  return future;
}

function ofOne<U>(
  source: Future<unknown>,
  shape: number,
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
  source: Future<unknown>,
  other: unknown,
  shape: number,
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
