// Runs one contender once, and prints its figures: node --expose-gc contender.js FILE WORKLOAD CONTENDER
import type { Workload } from './workload.js';

const [file, id, name] = process.argv.slice(2) as [string, string, string];
const { workloads } = (await import(`../workloads/${file}`)) as { workloads: Workload[] };
const figures = await workloads.find((workload) => workload.id === id)!.contenders[name]!();
process.stdout.write(`${JSON.stringify(figures)}\n`, () => process.exit(0));
