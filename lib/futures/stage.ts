// One future's state, with the function that takes it from its input to its outcome. state.ts has the table
// of states, and shape.ts says how the stage methods differ.
import {
  attach,
  type Cell,
  detachFromSources,
  drain,
  type Extras,
  fulfil,
  fulfilAlone,
  type Membership,
  observe,
  runAs,
  settle,
} from './graph.js';
import { ACCEPT, APPLY, DEFERRED, FOREIGN, PASS, runsOn, type Shape, takesEither, WATCH } from './shape.js';
import {
  COMMITTED,
  FOLLOWING,
  FULFILLED,
  isDecided,
  isSettled,
  REJECTED,
  type SettledState,
  type Settlement,
  type StageState,
  WAITING,
} from './state.js';

export type StageFunction = (first?: unknown, second?: unknown) => unknown;

export class Stage implements Cell {
  state: StageState = WAITING;
  /** The value or error. Until then, a `WATCH` stage keeps its input here. */
  outcome: unknown = undefined;
  shape: Shape = PASS;
  fn: StageFunction | undefined = undefined;
  extras: Extras | undefined = undefined;
  dependents: Cell['dependents'] = null;
  source: Cell | undefined = undefined;

  get member(): Membership | undefined {
    return this.extras?.member;
  }

  fire({ state, outcome }: Settlement): void {
    this.source = undefined;
    if (this.state === FOLLOWING) this.finish(state, outcome);
    else if (this.state === COMMITTED) settle(this, state, outcome);
    else if (isSimpleApply(this) && state === FULFILLED) applyChain(this, outcome);
    else this.receive(state, outcome);
  }

  /** Takes the input. */
  receive(state: SettledState, input: unknown): void {
    if (this.shape === DEFERRED) this.fn!(state, input);
    else if (runsOn(this.shape, state)) this.call(this.fn!, state, input);
    else settle(this, state, input);
  }

  /** Calls the function, and returns what it has to wait for, if anything. */
  call(fn: StageFunction, state: SettledState, input: unknown): Stage | undefined {
    const { shape, member } = this;
    member?.stopIfTooLate();
    if (isSettled(this)) return undefined;
    if (shape === WATCH) this.outcome = { state, outcome: input } satisfies Settlement;
    let result;
    try {
      result = runAs(member, () => {
        if (!takesEither(shape)) return fn(input);
        return state === FULFILLED ? fn(input, undefined) : fn(undefined, input);
      });
    } catch (error) {
      return this.conclude(REJECTED, error, undefined);
    }
    const inner = stageFor(result, this);
    if (inner) member?.functionReturned(inner);
    return this.conclude(FULFILLED, result, inner);
  }

  /** Takes what the function threw or returned. `inner` stands for a result that is a thenable. */
  conclude(state: SettledState, result: unknown, inner: Stage | undefined): Stage | undefined {
    if (isDecided(this)) {
      if (inner) observe(inner);
    } else if (inner) {
      this.state = FOLLOWING;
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
    if (isSettled(this)) return;
    if (inner === undefined) return fulfil(this, value);
    detachFromSources(this);
    this.state = COMMITTED;
    attach(this, inner);
    this.member?.follow(inner);
    drain();
  }

  /** Settles, now that the function has ended with `result`. */
  private finish(state: SettledState, result: unknown): void {
    if (this.shape === WATCH) {
      const input = this.outcome as Settlement;
      const replacesValue = state === REJECTED && input.state === FULFILLED;
      if (replacesValue) settle(this, REJECTED, result);
      else settle(this, input.state, input.outcome);
    } else if (this.shape === ACCEPT && state === FULFILLED) {
      settle(this, FULFILLED, undefined);
    } else {
      settle(this, state, result);
    }
  }
}

/** Whether `applyChain` can run it: a `thenApply` stage with no timeout, and no owner in a TaskGroup. */
function isSimpleApply(stage: Partial<Stage>): boolean {
  return stage.shape === APPLY && stage.extras === undefined;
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
    const isLast = next === null || next === undefined;
    const isPlain = inner === undefined && (isLast || (isSimpleApply(next) && next.state === WAITING));
    // Its own function may have settled it, or given it something to follow.
    if (!isPlain || stage.state !== WAITING || !fulfilAlone(stage, value)) {
      return void stage.conclude(FULFILLED, value, inner);
    }
    if (isLast) return;
    stage = next as Stage;
  }
}

/** Whether `cell` stands for a promise, or for another thenable that is not a future. */
export function isForeign(cell: Cell): boolean {
  return (cell as Stage).shape === FOREIGN;
}

/** The stage of `thenable`, if that is a future. */
export function stageOf(thenable: unknown): Stage | undefined {
  const { stage } = thenable as { stage?: unknown };
  return stage instanceof Stage ? stage : undefined;
}

function settledStage(state: SettledState, outcome: unknown): Stage {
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
    const stage = stageOf(value);
    if (!stage) return wrap(value, then as PromiseLike<unknown>['then']);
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
  // A thenable may call back twice, synchronously, or with another thenable. A native promise deals with all three.
  const promise =
    then === Promise.prototype.then
      ? (thenable as Promise<unknown>)
      : new Promise((resolve, reject) => void then.call(thenable, resolve, reject));
  promise.then(
    (value) => fulfil(stage, value),
    (error) => {
      settle(stage, REJECTED, error);
      drain();
    },
  );
  return stage;
}
