// The one clock, and the timers that go by it. They look the globals up at each use, to follow fake timers.
import { LONGEST_TIMER, nodeMockTime, performanceTime } from './platform.js';

/** A real timer rings up to this much early. */
const EARLY_MS = 2;

let lastReading = 0;
let wasMocked = false;
/** Added to every reading, so that the time never jumps when fake timers come or go. */
let correction = 0;

/** Rounds up to a binary fraction, whose sums with whole fake milliseconds are exact. So a deadline is met on the dot. */
function roundUp(ms: number): number {
  return Math.ceil(ms * 1024) / 1024;
}

/** Monotonic milliseconds. A step back, as when fake timers are installed, counts as no time passing. */
export function now(): number {
  const mockTime = nodeMockTime();
  const isMocked = Boolean(mockTime);
  const reading = mockTime ?? performanceTime();
  // Each reading is rounded by itself, because their difference loses digits when one of them is a date.
  if (reading < lastReading || isMocked !== wasMocked) correction += roundUp(lastReading) + roundUp(-reading);
  wasMocked = isMocked;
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
    if (deadline < Infinity) this.#start(deadline, now());
    return this;
  }

  /** As `set(now() + ms)` for a new alarm and a finite `ms`, but with one reading of the clock. */
  after(ms: number): this {
    const time = now();
    this.#start(time + ms, time);
    return this;
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#deadline = Infinity;
  }

  #start(deadline: number, time: number): void {
    const delay = Math.min(Math.max(Math.ceil(deadline - time), 0), LONGEST_TIMER);
    this.#deadline = deadline;
    this.#timer = setTimeout(() => {
      this.#deadline = Infinity;
      // A timer that skipped most of its delay is a fake whose clock we cannot read, so ours is moved on to match.
      const skipped = time + delay - now();
      if (skipped > delay / 2 + EARLY_MS) correction += Math.ceil(skipped);
      if (now() < deadline) this.set(deadline);
      else this.#ring();
    }, delay);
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
