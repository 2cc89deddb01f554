// What differs between runtimes and test tools. Each function has a fallback for when the thing is missing.

/** Node's `process`, or what there is of it here. Next's edge runtime has one whose functions all throw. */
export function hostProcess(): Partial<NodeJS.Process> | undefined {
  const host: Partial<NodeJS.Process> | undefined = globalThis.process;
  return host?.versions && host;
}

/** Past this many milliseconds, `setTimeout` warns and fires at once. */
export const LONGEST_TIMER = 2 ** 31 - 1;

/**
 * The time of `node:test`'s mock timers, or undefined if they are not installed. They show their time only in a
 * timer's private `runAt`. If that goes, `Alarm` still follows them, by noticing that a timer rang too early.
 */
export function nodeMockTime(): number | undefined {
  // A bound function has no prototype, which is quicker to read than its name.
  if (setTimeout.prototype || setTimeout.name !== 'bound #createTimer') return undefined;
  const probe = setTimeout(() => {}, LONGEST_TIMER);
  clearTimeout(probe);
  return (probe as { runAt?: number }).runAt;
}

/** The fake timers of Jest, vitest and sinon carry their own clock, also where they leave the global one real. */
export function performanceTime(): number {
  const { clock } = setTimeout as { clock?: { performance?: { now(): number } } };
  return (clock?.performance ?? performance).now();
}
