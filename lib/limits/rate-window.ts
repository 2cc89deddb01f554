import { append, insertBefore, type Linked, type List, unlink } from '../core/list.js';
import type { Rate } from './types.js';

/** A timer can be this late. Spread starts with gaps this short make up for the lateness, or the rate would sag. */
const TIMER_SLACK_MS = 5;

/** One task's start in one window. It is in the log for as long as it counts for more than 0. */
export interface LoggedStart extends Linked<LoggedStart> {
  readonly window: RateWindow;
  readonly time: number;
  cost: number;
}

/**
 * One rate: a log of the starts in the last interval. A token bucket or a fixed window would be smaller, but
 * lets up to twice the limit through in one span.
 *
 * A task reserves its cost before it starts. A reservation does not age, because synchronous work or a slow
 * source can delay the start for any time, and the task must count from its real start.
 */
export class RateWindow {
  #rate: Rate;
  readonly #log: List<LoggedStart> = { first: undefined, last: undefined };
  /** The costs in the log, plus those that are reserved. */
  #total = 0;
  /** How many tasks have been granted, and start in a microtask. A spread rate lets no other go before then. */
  #aboutToStart = 0;
  /** When the last start of a spread rate was due, and its cost. */
  #pacedAt = -Infinity;
  #pacedCost = 0;

  /** @param position Its place in a list of costs. */
  constructor(
    rate: Rate,
    readonly position: number,
  ) {
    this.#rate = rate;
  }

  get rate(): Rate {
    return this.#rate;
  }

  /** When the last start has left the window. */
  get idleAt(): number {
    return (this.#log.last?.time ?? -Infinity) + this.#rate.interval;
  }

  /** Changes the rate. The starts that are still in the old window count against the new one. */
  configure(rate: Rate, time: number): void {
    this.#expire(time);
    this.#rate = rate;
  }

  /** At most `time` if `cost` fits now. Otherwise when to look again, or `Infinity` if a task must start first. */
  readyAt(cost: number, time: number): number {
    const { limit, interval, spread } = this.#rate;
    if (cost === 0) return time;
    this.#expire(time);
    if (this.#total + cost > limit) return (this.#log.first?.time ?? Infinity) + interval;
    if (!spread) return time;
    return this.#aboutToStart > 0 ? Infinity : this.#pacedAt + this.#gap();
  }

  /** Whether the starts and the reservations together are above the limit. */
  isOverdrawn(time: number): boolean {
    this.#expire(time);
    return this.#total > this.#rate.limit;
  }

  /** @param isGranted False for a task that still has to ask a source. */
  reserve(cost: number, isGranted: boolean): void {
    this.#total += cost;
    if (isGranted && cost > 0) this.#aboutToStart++;
  }

  /** Undoes `reserve`, given the same arguments. */
  unreserve(cost: number, isGranted: boolean): void {
    this.#total -= cost;
    if (isGranted && cost > 0) this.#aboutToStart--;
  }

  /** Counts a task from `time` on. */
  record(cost: number, time: number): LoggedStart {
    const start: LoggedStart = { window: this, time, cost, previous: undefined, next: undefined };
    if (cost === 0) return start;
    this.#expire(time);
    append(this.#log, start);
    this.#total += cost;
    const gap = this.#gap();
    const dueAt = this.#pacedAt + gap;
    const makesUpLateness = gap > 0 && gap < 2 * TIMER_SLACK_MS && time - dueAt < TIMER_SLACK_MS;
    this.#pacedAt = makesUpLateness ? dueAt : time;
    this.#pacedCost = cost;
    return start;
  }

  /** Changes what a start counts, from its own time. The new cost may be above the limit. */
  setCost(start: LoggedStart, cost: number, time: number): void {
    const log = this.#log;
    this.#expire(time);
    if (start.time + this.#rate.interval <= time) return;
    const isLogged = start === log.first || start.previous !== undefined;
    if (!isLogged && cost === 0) return;
    if (isLogged) this.#total -= start.cost;
    else this.#insert(start);
    start.cost = cost;
    this.#total += cost;
    if (start === log.last) {
      this.#pacedAt = isLogged ? this.#pacedAt : start.time;
      this.#pacedCost = cost;
    }
    if (cost === 0) unlink(log, start);
  }

  /** Puts a start into the log by its time. The search is over the starts that came while its task ran. */
  #insert(start: LoggedStart): void {
    let later: LoggedStart | undefined;
    for (let other = this.#log.last; other && other.time > start.time; other = other.previous) later = other;
    if (later) insertBefore(this.#log, start, later);
    else append(this.#log, start);
  }

  /** Forgets the starts that have left the window. */
  #expire(time: number): void {
    const log = this.#log;
    while (log.first !== undefined && log.first.time + this.#rate.interval <= time) {
      this.#total -= log.first.cost;
      unlink(log, log.first);
    }
  }

  /** The pause that a spread rate leaves after its last start. */
  #gap(): number {
    const { limit, interval, spread } = this.#rate;
    return spread ? (interval * Math.min(this.#pacedCost, limit)) / limit : 0;
  }
}
