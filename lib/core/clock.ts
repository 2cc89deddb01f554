// The one clock, and the timer that goes by it. Both look the globals up at each use, to follow fake timers.

/** Past this, `setTimeout` warns and fires at once. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/** The timers of Jest, vitest and sinon carry their clock, also where they leave the global one real. */
type FakeSetTimeout = { clock?: { performance?: { now(): number } } };

/** The mock timers of `node:test` show their time only in when a timer is due. */
function nodeMockTime(): number | undefined {
  // A bound function has no prototype, which is quicker to read than its name.
  if (setTimeout.prototype || setTimeout.name !== 'bound #createTimer') return undefined;
  const probe = setTimeout(now, LONGEST_TIMER);
  clearTimeout(probe);
  return (probe as { runAt?: number }).runAt;
}

let lastReading = 0;
let wasMocked = false;
let correction = 0;

/** Monotonic milliseconds. A step back, as when fake timers are installed, counts as no time passing. */
export function now(): number {
  const mockTime = nodeMockTime();
  const reading = mockTime ?? ((setTimeout as FakeSetTimeout).clock?.performance ?? performance).now();
  // A binary fraction keeps sums with whole fake milliseconds exact, so a deadline is met on the dot.
  // Each reading is rounded by itself, since their difference loses digits when one is a date.
  if (reading < lastReading || wasMocked !== !!mockTime) {
    correction += (Math.ceil(lastReading * 1024) + Math.ceil(reading * -1024)) / 1024;
  }
  wasMocked = !!mockTime;
  lastReading = reading;
  return reading + correction;
}

/** A timer that never rings before its deadline, however far off. It keeps the process alive while set. */
export class Alarm {
  #timer: ReturnType<typeof setTimeout> | undefined;
  #deadline = Infinity;
  readonly #ring: () => void;

  constructor(ring: () => void) {
    this.#ring = ring;
  }

  /** Rings once, in a later turn, when `now()` has reached `deadline`. Replaces an earlier setting. */
  set(deadline: number): this {
    if (deadline === this.#deadline) return this;
    this.clear();
    if (deadline < Infinity) {
      const start = now();
      const delay = Math.min(Math.max(Math.ceil(deadline - start), 0), LONGEST_TIMER);
      this.#deadline = deadline;
      this.#timer = setTimeout(() => {
        this.#deadline = Infinity;
        // A real timer is up to 2 ms early. One that skipped most of its delay is a fake of some other make.
        const skipped = start + delay - now();
        if (skipped > delay / 2 + 2) correction += Math.ceil(skipped);
        if (now() < deadline) this.set(deadline);
        else this.#ring();
      }, delay);
    }
    return this;
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#deadline = Infinity;
  }
}

/**
 * A timer for upkeep, which does not keep the process alive. Unlike an `Alarm` it may ring early, so
 * `ring` must read the clock. Returns the function that clears it.
 */
export function backgroundTimer(ms: number, ring: () => void): () => void {
  const timer = setTimeout(ring, Math.min(Math.ceil(ms), LONGEST_TIMER));
  // Browsers and Deno give a number.
  (timer as Partial<NodeJS.Timeout>).unref?.();
  return () => clearTimeout(timer);
}
