import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Summary } from '../harness/summary.js';

export interface SavedSummary extends Summary {
  machine: string;
  rounds: number;
}

/** The latest result of each workload on one version of Node. */
export interface Run {
  node: string;
  summaries: SavedSummary[];
}

/** Workloads appear in this order, by the start of their id. */
const ORDER = [
  'express',
  'fetch',
  'lock-u',
  'lock-co',
  'lock-cr',
  'lock-',
  'read-',
  'limiter',
  'future-s',
  'future',
  'queue',
  'redis-u',
  'redis',
];

function rank({ id }: Summary): number {
  const index = ORDER.findIndex((prefix) => id.startsWith(prefix));
  return index < 0 ? ORDER.length : index;
}

/** What `npm run bench` has saved for this version of Node. */
export function savedRun(): Run {
  const folder = join(import.meta.dirname, '../../reports/bench', process.version);
  const summaries = readdirSync(folder).map(
    (file) => JSON.parse(readFileSync(join(folder, file), 'utf8')) as SavedSummary,
  );
  return { node: `Node ${process.versions.node}`, summaries: summaries.sort((a, b) => rank(a) - rank(b)) };
}
