// Runs every ordering of every scenario in spec/explorer against the built package.
// Usage: npm run explore [-- <primitive>...] [--sample <orderings>] [--verbose]
import { parseArgs } from 'node:util';
import * as built from 'unpark';
import { exhaustive, explore, sample } from '../spec/explorer/engine/explore.js';
import type { Library } from '../spec/explorer/engine/scenario.js';
import { subjects } from '../spec/explorer/subjects/index.js';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { sample: { type: 'string' }, verbose: { type: 'boolean' } },
});

function refuse(message: string): never {
  console.error(message);
  process.exit(2);
}

const names = subjects.map(({ name }) => name);
const unknown = positionals.find((name) => !names.includes(name));
if (unknown !== undefined) refuse(`There is no primitive "${unknown}". Choose from: ${names.join(', ')}`);
if (values.sample !== undefined && !/^[1-9]\d*$/.test(values.sample)) {
  refuse(`--sample must be a whole number from 1, got "${values.sample}"`);
}

// The built declarations are a copy of the source's, which private fields make a different type.
const library = built as unknown as Library;
const plan = values.sample === undefined ? exhaustive : sample(Number(values.sample));
// A trace says more than a stack here, and taking stacks is much of the cost of a rejected wait.
Error.stackTraceLimit = 0;

function cpuSeconds(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

function printRow(name: string, scenarios: number | string, orderings: number | string, cpu: string): void {
  const cells = [scenarios, orderings, cpu].map((cell) => cell.toLocaleString('en-US').padStart(11));
  console.log(name.padEnd(22), ...cells);
}

const total = { scenarios: 0, orderings: 0, faults: 0 };
printRow('Primitive', 'Scenarios', 'Orderings', 'CPU seconds');
for (const { name, scenarios } of subjects) {
  if (positionals.length > 0 && !positionals.includes(name)) continue;
  const startedAt = cpuSeconds();
  let orderings = 0;
  for (const scenario of scenarios) {
    try {
      const count = await explore(library, scenario, plan);
      orderings += count;
      if (values.verbose) console.log(`  ${scenario.name}: ${count}`);
    } catch (error) {
      total.faults++;
      console.error(`\n${name} FAILED. ${(error as Error).message}\n`);
    }
  }
  total.scenarios += scenarios.length;
  total.orderings += orderings;
  printRow(name, scenarios.length, orderings, (cpuSeconds() - startedAt).toFixed(1));
}
printRow('Total', total.scenarios, total.orderings, cpuSeconds().toFixed(1));
console.log(total.faults ? `${total.faults} scenarios failed.` : 'The library agrees with the models.');
process.exitCode = total.faults ? 1 : 0;
