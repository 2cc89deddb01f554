// Heat spreads along a rod, with a task for each cell. Every cell must finish an iteration before any
// starts the next. Each group of cells has a phaser, and their root decides when to stop.
import assert from 'node:assert/strict';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import { Phaser } from 'unpark';

const CELLS = 12;
const GROUP = 4;
const ITERATIONS = 25;
const initial: number[] = Array.from({ length: CELLS }, (_, cell) => (cell ? 0 : 100));
const relax = (rod: number[], cell: number): number =>
  ((rod[cell - 1] ?? rod[cell]!) + (rod[cell + 1] ?? rod[cell]!)) / 2;

let rod = initial;
let next: number[] = [];
const root = new Phaser({
  onAdvance(phase) {
    [rod, next] = [next, []];
    return phase + 1 === ITERATIONS;
  },
});
const groups = Array.from({ length: CELLS / GROUP }, () => new Phaser({ parent: root, parties: GROUP }));

async function simulate(cell: number): Promise<void> {
  const phaser = groups[Math.floor(cell / GROUP)]!;
  while (!phaser.isTerminated) {
    // Some cells are slower than others.
    for (let turn = 0; turn < cell % 3; turn++) await yieldTurn();
    next[cell] = relax(rod, cell);
    await phaser.arriveAndAwaitAdvance();
  }
}

await Promise.all(initial.map((_, cell) => simulate(cell)));
console.log(`After ${ITERATIONS} iterations: ${rod.map((heat) => heat.toFixed(1)).join(' ')}`);

let expected = initial;
for (let i = 0; i < ITERATIONS; i++) expected = expected.map((_, cell, before) => relax(before, cell));
assert.deepEqual(rod, expected, 'the same as one sequential loop');
assert.equal(root.registeredParties, groups.length);
