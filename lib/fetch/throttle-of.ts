import { badArgument } from '../core/check.js';
import type { Fetch, Throttle } from './types.js';

/** Where a throttled function keeps its state. Registered, so that another copy of the package finds it. */
export const THROTTLE: unique symbol = /* @__PURE__ */ Symbol.for('unpark.throttle');

export function isThrottled(api: unknown): api is { [THROTTLE]: Throttle } {
  return Boolean((api as { [THROTTLE]?: Throttle } | undefined)?.[THROTTLE]);
}

/**
 * The state and controls of a function that `throttleFetch` made.
 *
 * @example
 * const api = throttleFetch({ concurrency: 4 });
 * if (throttleOf(api).queueLength > 1000) throttleOf(api).cancelWaiters();
 * await throttleOf(api).whenIdle();
 */
export function throttleOf(api: Fetch): Throttle {
  if (isThrottled(api)) return api[THROTTLE];
  throw badArgument('api', 'a function from throttleFetch', api);
}
