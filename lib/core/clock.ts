// `performance` and the timer functions are looked up at each use, so that fake timers control them.

/** Past this, `setTimeout` warns and fires at once. */
export const LONGEST_TIMER = 2 ** 31 - 1;

let lastReading = 0;
let correction = 0;

/** Monotonic milliseconds. Installing fake timers steps the source back, which counts as no time passing. */
export function now(): number {
  const reading = performance.now();
  // A binary fraction keeps sums with whole fake milliseconds exact, so a deadline is met on the dot.
  if (reading < lastReading) correction += Math.ceil((lastReading - reading) * 1024) / 1024;
  lastReading = reading;
  return reading + correction;
}

/** A timer that never rings before its deadline, however far off. It keeps the process alive while set. */
export class Alarm {
  private timer: ReturnType<typeof setTimeout> | undefined = undefined;

  constructor(private readonly ring: () => void) {}

  /** Rings once, in a later turn, when `now()` has reached `deadline`. Replaces an earlier setting. */
  set(deadline: number): this {
    this.clear();
    if (deadline < Infinity) {
      this.timer = setTimeout(
        () => (now() < deadline ? this.set(deadline) : this.ring()),
        Math.min(Math.max(Math.ceil(deadline - now()), 0), LONGEST_TIMER),
      );
    }
    return this;
  }

  clear(): void {
    clearTimeout(this.timer);
  }
}
