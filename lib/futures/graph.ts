// How outcomes travel. A pending cell keeps its dependents in a list. Settling it moves that list to the
// end of one shared queue, and `drain` fires the queue from a loop, so that no depth of chain or recursion
// grows the stack. Dependents therefore fire in the order in which their sources settled.
//
// Nothing here drains by itself. Whoever calls `settle` or `attach` from outside a dependent calls `drain`
// once its own state is whole, because that runs users' functions.
import type { AbortScope } from '../core/abort.js';
import { withoutReentrantHolds } from '../core/async-context.js';
import { CancellationError } from '../core/errors.js';
import { append, type Linked, type List, unlink } from '../core/list.js';

export const PENDING = 0;
export const FULFILLED = 1;
export const REJECTED = 2;

/** Something that waits for a cell. */
export interface Dependent extends Linked<Dependent> {
  /** Set until it fires or is detached. It is in that cell's list, or in the queue if the cell has settled. */
  source: Cell | undefined;
  /** Must not throw. */
  fire(source: Cell): void;
}

/** The state of one future. It is a dependent itself, so that a one-input stage needs no link. */
export interface Cell extends Dependent, List<Dependent> {
  state: number;
  outcome: unknown;
  /** True once anything has looked for a failure. Until then a failure is held in a rejected promise. */
  observed: boolean | Promise<never>;
  /** Dropped on settling, as is `extras`, so that a settled future keeps only its outcome alive. */
  fn: unknown;
  extras: Extras | undefined;
}

/** What only some pending cells have. */
export interface Extras {
  /** How it waits for sources other than `source`. */
  links: Dependent[];
  /** The signals of its suppliers. */
  scopes: AbortScope[];
  hooks: (() => void)[];
}

export class Link implements Dependent {
  previous: Dependent | undefined = undefined;
  next: Dependent | undefined = undefined;
  source: Cell | undefined = undefined;

  constructor(readonly fire: (source: Cell) => void) {}
}

const ready: List<Dependent> = { first: undefined, last: undefined };
let draining = false;

export function extrasOf(cell: Cell): Extras {
  return (cell.extras ??= { links: [], scopes: [], hooks: [] });
}

/** Calls `hook` when `cell` has settled. Unlike a dependent, it neither observes it nor keeps it wanted. */
export function onSettled(cell: Cell, hook: () => void): void {
  if (cell.state) hook();
  else extrasOf(cell).hooks.push(hook);
}

/** Lasts even if the observer leaves: as with `Promise.race`, a loser that fails late is not reported. */
export function observe(cell: Cell): void {
  if (typeof cell.observed === 'object') cell.observed.catch(() => {});
  cell.observed = true;
}

/** Leaves it to the runtime to decide when a failure counts as unhandled, and what to do about it. */
export function reportIfUnobserved(cell: Cell): void {
  if (cell.state === REJECTED && !cell.observed && !isCancelled(cell)) {
    cell.observed = Promise.reject(cell.outcome);
  }
}

export function isCancelled(cell: Cell): boolean {
  return cell.state === REJECTED && cell.outcome instanceof CancellationError;
}

export function attach<D extends Dependent>(dependent: D, source: Cell): D {
  observe(source);
  dependent.source = source;
  append(source.state ? ready : source, dependent);
  return dependent;
}

export function detach(dependent: Dependent): void {
  const { source } = dependent;
  if (source === undefined) return;
  dependent.source = undefined;
  unlink(source.state ? ready : source, dependent);
}

export function detachFromSources(cell: Cell): void {
  detach(cell);
  cell.extras?.links.forEach(detach);
}

/** Does nothing, and returns false, if `cell` has settled before. */
export function settle(cell: Cell, state: number, outcome: unknown): boolean {
  if (cell.state) return false;
  detachFromSources(cell);
  const { first, last, extras } = cell;
  cell.state = state;
  cell.outcome = outcome;
  cell.first = cell.last = cell.fn = cell.extras = undefined;
  if (first !== undefined) {
    // The rest of the list hangs on its first node.
    append(ready, first);
    ready.last = last;
  }
  reportIfUnobserved(cell);
  extras?.hooks.forEach((hook) => hook());
  return true;
}

/** Fires every dependent that is ready, unless a call further up the stack is doing so. */
export function drain(): void {
  if (draining || ready.first === undefined) return;
  draining = true;
  try {
    withoutReentrantHolds(fireAll);
  } finally {
    draining = false;
  }
}

function fireAll(): void {
  for (let dependent; (dependent = ready.first) !== undefined;) {
    const source = dependent.source!;
    detach(dependent);
    dependent.fire(source);
  }
}

/** A native promise of the outcome. */
export function toPromise<T>(cell: Cell): Promise<T> {
  const promise = new Promise<T>((resolve, reject) => {
    attach(new Link(() => (cell.state === FULFILLED ? resolve : reject)(cell.outcome as T)), cell);
  });
  drain();
  return promise;
}
