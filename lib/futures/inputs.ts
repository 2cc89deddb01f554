// The ways in which a stage waits for its inputs.
import { attach, type Cell, detach, extrasOf, FULFILLED, Link, REJECTED } from './graph.js';
import type { Stage } from './stage.js';

export type Wiring = (stage: Stage, sources: Stage[]) => void;

/** Waits for every source. The input is their values, or the leftmost failure. */
export function awaitAll(stage: Stage, sources: Stage[]): void {
  let missing = sources.length;
  const arrive = (): void => {
    if (--missing > 0) return;
    const failed = sources.find(({ state }) => state === REJECTED);
    if (failed) stage.fire(failed);
    else
      stage.receive(
        FULFILLED,
        sources.map(({ outcome }) => outcome),
      );
  };
  if (missing) linkEach(stage, sources, arrive);
  else arrive();
}

/** The input is the outcome of the first source to settle, or of the leftmost that has settled already. */
export function awaitAny(stage: Stage, sources: Stage[]): void {
  const links = linkEach(stage, sources, (winner) => {
    links.forEach(detach);
    stage.fire(winner);
  });
}

function linkEach(stage: Stage, sources: Stage[], fire: (source: Cell) => void): Link[] {
  return (extrasOf(stage).links = sources.map((source) => attach(new Link(fire), source)));
}
