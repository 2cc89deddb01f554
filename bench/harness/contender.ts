// One contender in one round: contender.js FILE WORKLOAD CONTENDER
import { finish, nextTurn } from './turns.js';
import type { Workload } from './workload.js';

const [file, id, name] = process.argv.slice(2) as [string, string, string];
const { workloads } = (await import(`../workloads/${file}`)) as { workloads: Workload[] };
await nextTurn();
finish(await workloads.find((workload) => workload.id === id)!.contenders[name]!());
