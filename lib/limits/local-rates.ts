import { checkCostFits, type Cost, costAt } from './cost.js';
import type { Limits } from './policy.js';
import { type LoggedStart, RateWindow } from './rate-window.js';

/**
 * The windows of the rates that are kept in this limiter: either the shared ones, or those of one key.
 * The set of windows never changes. A key whose limits change gets a new `LocalRates`.
 */
export class LocalRates {
  /** True if the last `readyAt` could name no time, so that the next start must be followed by another look. */
  awaitsStart = false;

  constructor(
    readonly limits: Limits,
    readonly windows: readonly RateWindow[] = limits.rates.map((rate) => new RateWindow(rate, rate.position)),
  ) {}

  /** When every start has left its window. */
  get idleAt(): number {
    let latest = -Infinity;
    for (const window of this.windows) latest = Math.max(latest, window.idleAt);
    return latest;
  }

  /** The rates of `limits`. Each takes over the window that has its position here, with the starts in it. */
  changeTo(limits: Limits, time: number): LocalRates {
    const windows = limits.rates.map((rate) => {
      const window = this.windows.find(({ position }) => position === rate.position);
      window?.configure(rate, time);
      return window ?? new RateWindow(rate, rate.position);
    });
    return new LocalRates(limits, windows);
  }

  checkFits(cost: Cost): void {
    for (const { position, rate } of this.windows) checkCostFits(cost, position, rate.limit);
  }

  /** At most `time` if every window has room now. Otherwise when to look again, or `Infinity`. */
  readyAt(cost: Cost, time: number): number {
    if (this.windows.length === 0) return time;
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

  /** @param starts Collects the entries of the logs, for a task whose cost may change. */
  record(cost: Cost, time: number, starts: LoggedStart[] | undefined): void {
    for (const window of this.windows) {
      const start = window.record(costAt(cost, window.position), time);
      starts?.push(start);
    }
  }
}
