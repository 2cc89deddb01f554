// What a task counts in rates. The rates are numbered through `rate` and then `perKey.rate`, and a list of costs
// goes by those positions.
import { badArgument, checkInteger } from '../core/check.js';

/** One number for every rate, or one for each. Undefined counts 1. */
export type Cost = number | readonly number[] | undefined;

export function costAt(cost: Cost, position: number): number {
  if (cost === undefined) return 1;
  return typeof cost === 'number' ? cost : cost[position]!;
}

/** Checks that `cost` is made of whole numbers. A list is copied, since the task may wait. */
export function checkCost(cost: unknown): Cost {
  if (cost === undefined) return undefined;
  if (!Array.isArray(cost)) return checkInteger('cost', cost, 0);
  return Array.from(cost, (each, position) => checkInteger(`cost[${position}]`, each, 0));
}

export function checkCostCount(cost: Cost, rateCount: number): void {
  if (typeof cost !== 'object' || rateCount === 0 || cost.length === rateCount) return;
  throw badArgument('cost.length', `${rateCount}, one for each rate`, cost.length, RangeError);
}

/** A cost above its limit could never start, and would hold up every task behind it. */
export function checkCostFits(cost: Cost, position: number, limit: number): void {
  const amount = costAt(cost, position);
  if (amount <= limit) return;
  const name = typeof cost === 'object' ? `cost[${position}]` : 'cost';
  throw badArgument(name, `at most ${limit}`, amount, RangeError);
}
