// How an outcome travels from a future to its dependents. A cell that settles joins one shared queue, and `drain`
// fires that queue in a loop, so a long chain never overflows the stack. Dependents fire in the order in which
// their sources settled. The dependents of one source fire in the order in which they were added.
//
// `settle` and `attach` only add to the queue. Their caller calls `drain` afterwards, once its own state is
// consistent, because draining runs users' functions. A dependent that is firing need not call it.
import type { AbortSubscriber } from '../core/abort.js';
import { withoutReentrantHolds } from '../core/async-context.js';
import { CancellationError } from '../core/errors.js';
import { rejectWith } from './cutoff.js';
import {
  FULFILLED,
  isSettled,
  REJECTED,
  type SettledState,
  type Settlement,
  type StageState,
  WAITING,
} from './state.js';

/** Something that waits for cells. */
export interface Dependent {
  /** Must not throw. */
  fire(source: SettledCell): void;
  /** On whose behalf it waits, if that is a child of a TaskGroup. */
  readonly member: Membership | undefined;
}

/** A stage, as the graph sees it. It is a dependent itself, so that a one-input stage needs no link. */
export interface Cell extends Dependent {
  /** The one input that it waits for. Any other inputs are in `extras.links`. */
  source: Cell | undefined;
  /**
   * The dependents that have not fired yet. Most cells have one, which is kept without a set. `null` means that
   * nothing has ever observed the cell. A separate field for that would slow every stage.
   */
  dependents: Dependent | Set<Dependent> | undefined | null;
  state: StageState;
  outcome: unknown;
  /** Dropped on settling, as is `extras`, so that a settled future keeps only its outcome alive. */
  fn: unknown;
  extras: Extras | undefined;
}

export type SettledCell = Cell & Settlement;

/** What only some pending cells have. */
export interface Extras {
  /** How it waits for sources other than `source`. */
  links: Link[];
  /** What aborts when it is cancelled or timed out: the signals of its suppliers. */
  scopes: AbortSubscriber[];
  /** See `onSettled`. */
  hooks: Set<() => void> | undefined;
  member: Membership | undefined;
}

/** What a future that belongs to a child of a TaskGroup tells that child. ownership.ts implements it. */
export interface Membership {
  /** This member's function has made a future, which gets the same owner. */
  adopt(cell: Cell): void;
  sharesOwnerWith(other: Membership | undefined): boolean;
  /** The three steps of a supplier or an async function. */
  addTask(scope?: AbortSubscriber): void;
  taskIsReady(): void;
  taskBegins(): void;
  /** Its plain function is meant to start work, as that of `thenCompose` is. */
  markComposing(): void;
  /** Call it before a task begins. It may cancel the future. */
  stopIfAbandoned(): void;
  /** Call it before a stage's function runs. It may cancel the future. */
  stopIfTooLate(): void;
  /** Its function has returned a future or a promise. */
  functionReturned(inner: Cell): void;
  /** It has been completed with a future or a promise. */
  follow(inner: Cell): void;
  /** It waited for the first of `inputs`, and one has settled. */
  raceEnded(inputs: Cell[]): void;
  dependentLeft(): void;
  settled(): void;
}

/** A callback that waits for any number of cells, and is called once for each distinct one. */
export class Link implements Dependent {
  /** Starts as the number of distinct sources, for `fire` to count down. */
  count = 0;

  constructor(
    public sources: Cell[],
    readonly fire: (source: SettledCell) => void,
    readonly member: Membership | undefined = undefined,
  ) {
    for (const source of sources) if (addDependent(source, this)) this.count++;
  }

  detach(): void {
    // Once every source has fired, none of them lists this link any more.
    if (this.count > 0) for (const source of this.sources) removeDependent(source, this);
    this.sources = [];
  }
}

/** Settled cells with dependents to fire, from `head` up to `tail`. */
const ready: (Cell | undefined)[] = [];
let head = 0;
let tail = 0;
let draining = false;

/** The rejected promise that stands for each failure that nothing has observed. */
const reports = new WeakMap<Cell, Promise<never>>();

/** The member whose function is running, if any. New futures get its owner. Only this file sets it. */
export const running: { member: Membership | undefined } = { member: undefined };

/** Calls a user's function on behalf of `member`, or of no child at all. */
export function runAs<R>(member: Membership | undefined, fn: () => R): R {
  const outer = running.member;
  running.member = member;
  try {
    return fn();
  } finally {
    running.member = outer;
  }
}

export function extrasOf(cell: Cell): Extras {
  cell.extras ??= { links: [], scopes: [], hooks: undefined, member: undefined };
  return cell.extras;
}

/**
 * Calls `hook` when `cell` has settled, before its dependents fire. A hook is not a dependent: it does not observe
 * a failure, and it does not protect the cell from upstream cancellation.
 */
export function onSettled(cell: Cell, hook: () => void): void {
  if (isSettled(cell)) return hook();
  const extras = extrasOf(cell);
  extras.hooks ??= new Set();
  extras.hooks.add(hook);
}

export function removeHook(cell: Cell, hook: () => void): void {
  cell.extras?.hooks?.delete(hook);
}

/**
 * Keeps a failure of `cell` from being reported as unhandled. This lasts even if the observer leaves, so the loser
 * of a race may fail in silence, as with `Promise.race`.
 */
export function observe(cell: Cell): void {
  if (cell.dependents !== null) return;
  cell.dependents = undefined;
  if (cell.state === REJECTED) reports.get(cell)?.catch(() => {});
}

/** Undoes `observe`, for a settled cell whose failure nobody is going to see after all. */
export function reportAfresh(cell: Cell): void {
  cell.dependents ??= null;
  reportIfUnobserved(cell);
}

/** Leaves it to the runtime to decide when a failure counts as unhandled, and what to do about it. */
function reportIfUnobserved(cell: Cell): void {
  if (cell.state === REJECTED && cell.dependents === null && !isCancelled(cell)) {
    reports.set(cell, Promise.reject(cell.outcome));
  }
}

export function isCancelled(cell: Cell): boolean {
  return cell.state === REJECTED && cell.outcome instanceof CancellationError;
}

export function countDependents(cell: Cell): number {
  const { dependents } = cell;
  if (isSettled(cell) || !dependents) return 0;
  return dependents instanceof Set ? dependents.size : 1;
}

/** A loop that leaves this iterator early can go on with it later, and then sees no dependent that has left. */
export function dependentsOf({ dependents }: Cell): IterableIterator<Dependent> {
  if (dependents instanceof Set) return dependents.values();
  return (dependents ? [dependents] : []).values();
}

/** Returns false if it was there already. */
function addDependent(source: Cell, dependent: Dependent): boolean {
  observe(source);
  const { dependents } = source;
  if (!dependents) {
    source.dependents = dependent;
    if (isSettled(source)) ready[tail++] = source;
    return true;
  }
  const set = dependents instanceof Set ? dependents : new Set([dependents]);
  source.dependents = set;
  if (set.has(dependent)) return false;
  set.add(dependent);
  return true;
}

function removeDependent(source: Cell, dependent: Dependent): void {
  const { dependents } = source;
  if (dependents === dependent) source.dependents = undefined;
  else if (dependents instanceof Set) dependents.delete(dependent);
  source.member?.dependentLeft();
}

export function attach(cell: Cell, source: Cell): void {
  cell.source = source;
  if (source.state === WAITING && source.dependents === null) {
    // `addDependent`, unrolled for the common case, which the benchmark shows to be faster.
    source.dependents = cell;
  } else {
    addDependent(source, cell);
  }
}

/** The cells that a pending cell waits for. */
export function sourcesOf({ source, extras }: Cell): Cell[] {
  const linked = extras?.links.flatMap(({ sources }) => sources) ?? [];
  return source ? [source, ...linked] : linked;
}

export function detachFromSources(cell: Cell): void {
  if (cell.source !== undefined) removeDependent(cell.source, cell);
  cell.source = undefined;
  cell.extras?.links.forEach((link) => link.detach());
}

/** Does nothing, and returns false, if `cell` has settled before. */
export function settle(cell: Cell, state: SettledState, outcome: unknown): boolean {
  if (isSettled(cell)) return false;
  detachFromSources(cell);
  const { extras } = cell;
  cell.state = state;
  cell.outcome = outcome;
  cell.fn = undefined;
  cell.extras = undefined;
  if (cell.dependents) ready[tail++] = cell;
  extras?.member?.settled();
  reportIfUnobserved(cell);
  extras?.hooks?.forEach((hook) => hook());
  return true;
}

/** Sets the outcome even if `cell` has settled, and drains. */
export function obtrude(cell: Cell, state: SettledState, outcome: unknown): void {
  if (settle(cell, state, outcome)) return drain();
  // The failure that is replaced has been dealt with. A new one has yet to be seen.
  observe(cell);
  cell.state = state;
  cell.outcome = outcome;
  reportAfresh(cell);
}

/**
 * Fulfils `cell` without using the queue, and leaves its dependent for the caller to fire. `cell` must have no
 * source and at most one dependent. Returns false, and does nothing, if it has extras or the queue is not empty.
 */
export function fulfilAlone(cell: Cell, value: unknown): boolean {
  if (cell.extras !== undefined || head !== tail) return false;
  cell.state = FULFILLED;
  cell.outcome = value;
  cell.source = undefined;
  cell.dependents = undefined;
  cell.fn = undefined;
  return true;
}

/** `settle` and `drain` in one, for a pending cell and a value. */
export function fulfil(cell: Cell, value: unknown): void {
  const { dependents } = cell;
  if (draining || cell.source !== undefined || dependents instanceof Set || !fulfilAlone(cell, value)) {
    settle(cell, FULFILLED, value);
    drain();
  } else if (dependents) {
    runDraining(dependents, cell);
  }
}

/** Fires every dependent that is ready, unless a call further up the stack is doing so. */
export function drain(): void {
  if (head !== tail && !draining) runDraining();
}

function runDraining(first?: Dependent, source?: Cell): void {
  // A child may complete a future that is not its own, and must not become the owner of what that starts.
  const outer = running.member;
  running.member = undefined;
  draining = true;
  try {
    withoutReentrantHolds(fireFrom, first, source);
  } finally {
    draining = false;
    running.member = outer;
  }
}

function fireFrom(first: Dependent | undefined, source: Cell | undefined): void {
  if (first !== undefined) first.fire(source as SettledCell);
  if (head !== tail) fireAll();
}

function fireAll(): void {
  while (head !== tail) {
    const source = ready[head] as SettledCell;
    const { dependents } = source;
    // A cell stays at the head while its set fires, so that no chain runs ahead of its siblings.
    if (dependents instanceof Set) {
      for (const dependent of dependents) {
        dependents.delete(dependent);
        dependent.fire(source);
      }
    }
    source.dependents = undefined;
    removeHead();
    if (!(dependents instanceof Set)) dependents?.fire(source);
  }
  // Give the memory back after a burst.
  if (ready.length > 1024) ready.length = 0;
}

function removeHead(): void {
  ready[head] = undefined;
  head++;
  if (head !== tail) return;
  head = 0;
  tail = 0;
}

/** A native promise of the outcome. */
export function toPromise<T>(cell: Cell): Promise<T> {
  // If a dependent has yet to fire, this call must queue behind it to keep the order.
  if (cell.state === FULFILLED && !cell.dependents) return Promise.resolve(cell.outcome as T);
  return promiseInTurn(cell);
}

/** Kept apart from `toPromise`, so that V8 inlines that. */
function promiseInTurn<T>(cell: Cell): Promise<T> {
  const promise = new Promise<T>((resolve, reject) => {
    const fire = (): void => {
      if (cell.state === FULFILLED) resolve(cell.outcome as T);
      else rejectWith(cell.outcome, resolve, reject);
    };
    addDependent(cell, { fire, member: running.member });
  });
  drain();
  return promise;
}
