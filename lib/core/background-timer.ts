import { LONGEST_TIMER } from './clock.js';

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
