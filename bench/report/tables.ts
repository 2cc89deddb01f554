import { formatNumber, type GoalOutcome } from '../harness/summary.js';
import type { Run, SavedSummary } from './saved.js';

/** The workloads that a user would choose by, in the user's words. Each shows the goal that names `peer`. */
const HEADLINES = [
  { id: 'express-cpu', job: 'A locked Express route, by CPU for each request', peer: 'async-lock' },
  { id: 'fetch-cpu', job: 'A capped `fetch`, by CPU for each request', peer: 'p-limit' },
  { id: 'limiter-batches', job: 'A limiter with a cap', peer: 'p-limit' },
  { id: 'limiter-rate', job: 'A limiter with a rate', peer: 'p-queue' },
  { id: 'limiter-tenants', job: 'A cap for each of 10,000 keys', peer: 'bottleneck Group' },
  { id: 'lock-keyed', job: 'A lock for each key', peer: 'async-lock' },
  { id: 'lock-timed', job: 'A contended lock with a timeout', peer: 'async-lock' },
  { id: 'future-stages', job: 'A chain of ten stages', peer: 'Promise' },
  { id: 'redis-keyed-locks', job: 'Redis locks on separate keys, 50 at a time', peer: 'redis-semaphore' },
  {
    id: 'redis-keyed-rate',
    job: 'A Redis rate for each tenant, 50 at a time',
    peer: 'rate-limiter-flexible',
  },
];

/** These have a goal for each of dozens of operations. The page gives only the highest figure. */
const LONG_LISTS = ['growth', 'depth'];

function table(head: string[], rows: string[][]): string {
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

function labelOf({ fastestPeer }: SavedSummary, { label }: GoalOutcome): string {
  return fastestPeer ? label.replace('fastest peer', fastestPeer) : label;
}

function isHeadline(summary: SavedSummary, goal: GoalOutcome): boolean {
  return HEADLINES.some(({ id, peer }) => id === summary.id && labelOf(summary, goal) === `speed, × ${peer}`);
}

function figureOf({ value, met }: GoalOutcome): string {
  return met ? formatNumber(value) : `**${formatNumber(value)}**`;
}

export function headlinesOf({ node, summaries }: Run): string {
  const rows = HEADLINES.map(({ id, job, peer }) => {
    const summary = summaries.find((candidate) => candidate.id === id);
    const goal = summary?.goals.find((candidate) => isHeadline(summary, candidate));
    if (!goal) throw new Error(`No saved result compares ${id} with ${peer}. Run: npm run bench -- ${id}`);
    return [job, peer, figureOf(goal), goal.target];
  });
  const head = ['Job', 'Beside', 'Our speed, as a multiple', 'Our target'];
  return `${table(head, rows)}\n\nMeasured on ${node}, ${summaries[0]!.machine}.`;
}

function rowsOf(summary: SavedSummary): string[][] {
  const { id, title, goals } = summary;
  if (LONG_LISTS.includes(id)) {
    const highest = goals.reduce((a, b) => (b.value > a.value ? b : a));
    return [[title, `the highest of ${goals.length}: ${highest.label}`, figureOf(highest), highest.target]];
  }
  return goals
    .filter((goal) => !isHeadline(summary, goal))
    .map((goal, index) => [index === 0 ? title : '', labelOf(summary, goal), figureOf(goal), goal.target]);
}

export function otherFiguresOf({ summaries }: Run): string {
  return table(['Workload', 'Figure', 'Measured', 'Our target'], summaries.flatMap(rowsOf));
}
