import { checkFunction } from '../core/check.js';
import { isThrottled } from './throttle-of.js';

const REPLACED =
  'unpark: the global fetch was replaced after throttleFetch(). To follow it, pass { fetch: (...args) => fetch(...args) }';

/**
 * Sends through the global `fetch` as it is now, so that a throttled function can take the global's place.
 * A mock that is installed later would get no requests and no error, so that case gets a warning.
 */
export function globalFetch(): typeof fetch {
  let send = globalThis.fetch as typeof fetch | undefined;
  let hasWarned = false;
  return (input, init) => {
    const current = globalThis.fetch;
    if (current !== send && !isThrottled(current)) {
      if (!send) {
        send = current;
      } else if (!hasWarned) {
        hasWarned = true;
        console.warn(REPLACED);
      }
    }
    checkFunction('fetch', send);
    return (send as typeof fetch)(input, init);
  };
}
