// The ways in which a stage waits for its inputs.
import { badArgument } from '../core/check.js';
import { extrasOf, Link } from './graph.js';
import type { Stage } from './stage.js';
import { FULFILLED, REJECTED, type Settlement } from './state.js';

export type Wiring = (stage: Stage, sources: Stage[]) => void;

/** A checked copy, made before anything else, so that an iterator that throws has had no effect. */
export function toArray<T>(name: string, items: Iterable<T>): T[] {
  if (typeof items?.[Symbol.iterator] !== 'function') throw badArgument(name, 'an iterable', items);
  return [...items];
}

/** Waits for every source. The input is their values, or the leftmost failure. */
export function awaitAll(stage: Stage, sources: Stage[]): void {
  const proceed = (): void => {
    const values = new Array<unknown>(sources.length);
    let index = 0;
    for (const { state, outcome } of sources) {
      if (state === REJECTED) return stage.receive(state, outcome);
      values[index++] = outcome;
    }
    stage.receive(FULFILLED, values);
  };
  const countDown = (): void => {
    link.count--;
    if (link.count === 0) proceed();
  };
  const link = new Link(sources, countDown, stage.member);
  extrasOf(stage).links.push(link);
  if (link.count === 0) proceed();
}

/** The input is the outcome of the first source to settle, or of the leftmost that has settled already. */
export function awaitAny(stage: Stage, sources: Stage[]): void {
  const proceed = ({ state, outcome }: Settlement): void => {
    link.detach();
    stage.member?.raceEnded(sources);
    stage.receive(state, outcome);
  };
  const link = new Link(sources, proceed, stage.member);
  extrasOf(stage).links.push(link);
}
