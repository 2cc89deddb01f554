// Every stage method is one `Stage` with a shape, which says what calls its function and what becomes of
// the result. A future with no function is the shape that passes everything on.
import {
  attach,
  type Cell,
  detachFromSources,
  drain,
  type Extras,
  FULFILLED,
  fulfil,
  fulfilAlone,
  observe,
  PENDING,
  REJECTED,
  settle,
} from './graph.js';

// The two lowest bits of a shape are the states of the input that call the function.
export const PASS = 0;
export const APPLY = FULFILLED;
export const RECOVER = REJECTED;
export const HANDLE = 3;
/** If the function succeeds, the value is what `outcome` holds while pending, not the function's. */
const KEEPS_VALUE = 4;
/** The stage fails with what `outcome` holds while pending, whatever the function does. */
const KEEPS_ERROR = 8;
export const ACCEPT = 5; // APPLY | KEEPS_VALUE
export const WATCH = 7; // HANDLE | KEEPS_VALUE
/** `fn` only takes the input to where the function will be called. */
export const DEFERRED = 16;
/** It was completed by hand with a thenable, which it now follows. */
const COMMITTED = 32;
/** It stands for a thenable that is not a future. */
export const FOREIGN = 64;

export type StageFunction = (first?: unknown, second?: unknown) => unknown;

export class Stage implements Cell {
  state: number = PENDING;
  outcome: unknown = undefined;
  shape: number = PASS;
  fn: StageFunction | undefined = undefined;
  extras: Extras | undefined = undefined;
  dependents: Cell['dependents'] = null;
  source: Cell | undefined = undefined;

  /** Whether it is too late for a function, or a call of `complete`, to give the outcome. */
  get isDecided(): boolean {
    return this.state !== PENDING || this.shape === COMMITTED;
  }

  fire({ state, outcome }: Cell): void {
    this.source = undefined;
    if (this.shape === APPLY && state === FULFILLED) applyChain(this, outcome);
    else this.receive(state, outcome);
  }

  /** Takes the outcome of the input, or later of the thenable that the function returned. */
  receive(state: number, input: unknown): void {
    if (!(this.shape & state)) this.finish(state, input);
    else if (this.shape & DEFERRED) this.fn!([state, input]);
    else this.call(this.fn!, state, input);
  }

  /** Calls the function, and returns what it has to wait for, if anything. */
  call(fn: StageFunction, state: number, input: unknown): Stage | undefined {
    const { shape } = this;
    if ((shape & WATCH) === WATCH) {
      this.outcome = input;
      if (state === REJECTED) this.shape |= KEEPS_ERROR;
    }
    let result;
    try {
      if ((shape & HANDLE) !== HANDLE) result = fn(input);
      else result = state === FULFILLED ? fn(input, undefined) : fn(undefined, input);
    } catch (error) {
      return this.conclude(REJECTED, error, undefined);
    }
    return this.conclude(FULFILLED, result, stageFor(result, this));
  }

  /** Takes what the function threw or returned. `inner` stands for a result that is a thenable. */
  conclude(state: number, result: unknown, inner: Stage | undefined): Stage | undefined {
    if (this.isDecided) {
      if (inner) observe(inner);
    } else if (inner) {
      this.shape &= ~HANDLE;
      attach(this, inner);
    } else {
      this.finish(state, result);
    }
    return inner;
  }

  /** Gives the value by hand, in place of the sources and the function, and drains. A thenable is followed. */
  commit(value: unknown): void {
    const inner = stageFor(value, this);
    // Reading `then` may have run a getter, which can do anything.
    if (this.state !== PENDING) return;
    if (inner === undefined) return fulfil(this, value);
    detachFromSources(this);
    this.shape = COMMITTED;
    attach(this, inner);
    drain();
  }

  private finish(state: number, result: unknown): void {
    if (this.shape & KEEPS_ERROR) settle(this, REJECTED, this.outcome);
    else settle(this, state, this.shape & KEEPS_VALUE && state === FULFILLED ? this.outcome : result);
  }
}

/** `call`, unrolled for a run of `thenApply` stages, which the benchmark shows to be much faster. */
function applyChain(stage: Stage, value: unknown): void {
  for (;;) {
    const { fn } = stage;
    try {
      value = fn!(value);
    } catch (error) {
      return void stage.conclude(REJECTED, error, undefined);
    }
    const inner = stageFor(value, stage);
    const next = stage.dependents as Partial<Stage> | undefined | null;
    const isPlain = inner === undefined && (next === null || next === undefined || next.shape === APPLY);
    // Its own function may have settled it, or given it something to follow.
    if (!isPlain || stage.isDecided || !fulfilAlone(stage, value)) {
      return void stage.conclude(FULFILLED, value, inner);
    }
    if (next === null || next === undefined) return;
    stage = next as Stage;
  }
}

function settledStage(state: number, outcome: unknown): Stage {
  const stage = new Stage();
  stage.state = state;
  stage.outcome = outcome;
  return stage;
}

/** The stage to wait for if `value` is a thenable. It reads `then` once, and never throws. */
export function stageFor(value: unknown, follower?: Stage): Stage | undefined {
  // Kept apart from the rest, so that V8 inlines it.
  const isObject = typeof value === 'object' ? value !== null : typeof value === 'function';
  return isObject ? stageForObject(value, follower) : undefined;
}

function stageForObject(value: unknown, follower: Stage | undefined): Stage | undefined {
  try {
    const { then } = value as { then?: unknown };
    if (typeof then !== 'function') return undefined;
    const stage = (value as { stage?: unknown }).stage;
    if (!(stage instanceof Stage)) return wrap(value, then as PromiseLike<unknown>['then']);
    if (stage === follower) throw new TypeError('A CompletableFuture cannot wait for itself');
    return stage;
  } catch (error) {
    return settledStage(REJECTED, error);
  }
}

/** Any input as a stage: a future, another thenable, or a plain value. */
export function toStage(input: unknown): Stage {
  return stageFor(input) ?? settledStage(FULFILLED, input);
}

function wrap(thenable: unknown, then: PromiseLike<unknown>['then']): Stage {
  const stage = new Stage();
  stage.shape = FOREIGN;
  // A promise in between tames a thenable that calls back twice, at once, or with another thenable.
  const promise =
    then === Promise.prototype.then
      ? (thenable as Promise<unknown>)
      : new Promise((resolve, reject) => void then.call(thenable, resolve, reject));
  promise.then(
    (value) => stage.state === PENDING && fulfil(stage, value),
    (error) => settle(stage, REJECTED, error) && drain(),
  );
  return stage;
}
