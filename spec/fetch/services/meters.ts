// The ways in which services count, on the fake clock.

export const MINUTE = 60_000;

export interface Meter {
  readonly limit: number;
  readonly left: number;
  /** Milliseconds until `cost` fits, or 0. */
  waitFor(cost: number): number;
  take(cost: number): void;
}

/** Refills evenly, by `limit` in each `period`. */
export class Bucket implements Meter {
  #used = 0;
  #updatedAt = 0;

  constructor(
    readonly limit: number,
    readonly period = MINUTE,
  ) {}

  get left() {
    this.#used = Math.max(this.#used - ((Date.now() - this.#updatedAt) * this.limit) / this.period, 0);
    this.#updatedAt = Date.now();
    return this.limit - this.#used;
  }

  /** Milliseconds until it is full again. */
  get resetIn() {
    return this.waitFor(this.limit);
  }

  waitFor(cost: number) {
    return Math.max(Math.ceil(((cost - this.left) * this.period) / this.limit - 1e-6), 0);
  }

  /** A cost below 0 is a refund. */
  take(cost: number) {
    this.#used = Math.max(this.limit - this.left + cost, 0);
  }

  /** The least time in which it can let `total` through. */
  timeFor(total: number) {
    return Math.max(((total - this.limit) * this.period) / this.limit, 0);
  }
}

/** Starts at its first request, and is full again one `period` later. */
export class FixedWindow implements Meter {
  #used = 0;
  #resetAt = 0;

  constructor(
    readonly limit: number,
    readonly period = MINUTE,
  ) {}

  get left() {
    return this.limit - (Date.now() < this.#resetAt ? this.#used : 0);
  }

  get resetIn() {
    return Math.max(this.#resetAt - Date.now(), 0);
  }

  waitFor(cost: number) {
    return cost > this.left ? this.resetIn : 0;
  }

  take(cost: number) {
    this.#used = this.limit - this.left + cost;
    if (Date.now() >= this.#resetAt) this.#resetAt = Date.now() + this.period;
  }

  timeFor(total: number) {
    return Math.max(Math.ceil(total / this.limit) - 1, 0) * this.period;
  }
}

/** No span of `period` holds more than `limit`. It is the strictest reading of "so many a minute". */
export class SlidingWindow implements Meter {
  #log: { time: number; cost: number }[] = [];

  constructor(
    readonly limit: number,
    readonly period = MINUTE,
  ) {}

  get left() {
    this.#log = this.#log.filter(({ time }) => time + this.period > Date.now());
    return this.limit - sum(this.#log.map(({ cost }) => cost));
  }

  waitFor(cost: number) {
    let missing = cost - this.left;
    if (missing <= 0) return 0;
    for (const entry of this.#log) {
      missing -= entry.cost;
      if (missing <= 0) return entry.time + this.period - Date.now();
    }
    return this.period;
  }

  take(cost: number) {
    this.#log.push({ time: Date.now(), cost });
  }

  timeFor(total: number) {
    return Math.max(Math.ceil(total / this.limit) - 1, 0) * this.period;
  }
}

/** Takes every cost if all of them fit, and gives 0. Otherwise takes none, and gives the milliseconds to wait. */
export function takeAll(...costs: [Meter, number][]) {
  const wait = Math.max(...costs.map(([meter, cost]) => meter.waitFor(cost)));
  if (wait === 0) for (const [meter, cost] of costs) meter.take(cost);
  return wait;
}

export const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);
