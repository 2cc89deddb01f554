import { checkCostFits, type Cost, costAt } from './cost.js';
import type { LocalRate } from './policy.js';
import { RateWindow } from './rate-window.js';

/** The windows of the rates that are kept in this limiter: either the shared ones, or those of one key. */
export class LocalRates {
  readonly windows: readonly RateWindow[];
  /** True if the last `readyAt` could name no time, so that the next start must be followed by another look. */
  awaitsStart = false;

  constructor(rates: readonly LocalRate[]) {
    this.windows = rates.map((rate) => new RateWindow(rate, rate.position));
  }

  /** When every start has left its window. */
  get idleAt(): number {
    let latest = -Infinity;
    for (const window of this.windows) latest = Math.max(latest, window.idleAt);
    return latest;
  }

  checkFits(cost: Cost): void {
    for (const { position, rate } of this.windows) checkCostFits(cost, position, rate.limit);
  }

  /** At most `time` if every window has room now. Otherwise when to look again, or `Infinity`. */
  readyAt(cost: Cost, time: number): number {
    let latest = time;
    for (const window of this.windows) {
      latest = Math.max(latest, window.readyAt(costAt(cost, window.position), time));
    }
    this.awaitsStart = latest === Infinity;
    return latest;
  }

  reserve(cost: Cost, isGranted: boolean): void {
    for (const window of this.windows) window.reserve(costAt(cost, window.position), isGranted);
  }

  unreserve(cost: Cost, isGranted: boolean): void {
    for (const window of this.windows) window.unreserve(costAt(cost, window.position), isGranted);
  }

  record(cost: Cost, time: number): void {
    for (const window of this.windows) window.record(costAt(cost, window.position), time);
  }
}
