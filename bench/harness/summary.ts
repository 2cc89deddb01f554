import { type Figures, peersOf, type Results, type Workload } from './workload.js';

export interface GoalOutcome {
  label: string;
  value: number;
  /** As text, such as "≥ 0.8". Empty where the figure is only reported. */
  target: string;
  met: boolean;
}

export interface Summary {
  id: string;
  title: string;
  results: Results;
  goals: GoalOutcome[];
  fastestPeer?: string | undefined;
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

export function summarize({ id, title, goals }: Workload, rounds: Record<string, Figures[]>): Summary {
  const results: Results = {};
  for (const [name, samples] of Object.entries(rounds)) {
    const medians = Object.keys(samples[0]!).map((key) => [
      key,
      median(samples.map((sample) => sample[key]!)),
    ]);
    results[name] = Object.fromEntries(medians) as Figures;
  }
  const byRound = Object.values(rounds)[0]!.map((_, round): Results =>
    Object.fromEntries(Object.entries(rounds).map(([name, samples]) => [name, samples[round]!])),
  );
  const outcomes = goals.map(({ label, value, atLeast, atMost }): GoalOutcome => {
    // Taken within each round, where the contenders met the same conditions.
    const measured = median(byRound.map(value));
    const target = atLeast !== undefined ? `≥ ${atLeast}` : atMost !== undefined ? `≤ ${atMost}` : '';
    return {
      label,
      value: measured,
      target,
      met: measured >= (atLeast ?? -Infinity) && measured <= (atMost ?? Infinity),
    };
  });
  const summary: Summary = { id, title, results, goals: outcomes };
  if (!results.unpark) return summary;
  const timeOver = (name: string): number =>
    median(byRound.map((round) => round.unpark!.ns / round[name]!.ns));
  const [fastestPeer] = peersOf(results).sort((a, b) => timeOver(b) - timeOver(a));
  return { ...summary, fastestPeer };
}

export function formatNumber(value: number): string {
  const digits = Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2;
  return value.toLocaleString('en-US', { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

export function formatSummary({ id, title, results, goals }: Summary): string {
  const contenders = Object.entries(results)
    .sort(([, a], [, b]) => a.ns - b.ns)
    .map(([name, { ns, ...others }]) => {
      const extras = Object.entries(others).map(([key, value]) => `  ${key} ${formatNumber(value)}`);
      return `  ${name.padEnd(28)}${formatNumber(ns).padStart(12)} ns${extras.join('')}`;
    });
  const verdicts = goals.map(({ label, value, target, met }) => {
    const verdict = target && ` (target ${target}: ${met ? 'met' : 'MISSED'})`;
    return `  → ${label}: ${formatNumber(value)}${verdict}`;
  });
  return [`${title} [${id}]`, ...contenders, ...verdicts, ''].join('\n');
}
