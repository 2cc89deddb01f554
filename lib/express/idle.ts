// Counts the requests in all wrappers, for a shutdown that waits for them.
import { identify } from '../core/identity.js';
import { IdleWatch } from '../core/idle.js';
import type { WaitOptions } from '../core/types.js';

let busyVisits = 0;
let idleWatch: IdleWatch | undefined;

export function visitStarted(): void {
  busyVisits++;
}

export function visitEnded(): void {
  busyVisits--;
  idleWatch?.reconsider();
}

/**
 * Resolves when no request holds or waits in any `exclusive` or `limited`. That includes requests whose client
 * has disconnected, which `server.close()` does not wait for. It refuses no new request, so close the server first.
 *
 * Cancellation: an abort or timeout ends only this wait.
 *
 * @example
 * server.close(() => whenIdle().then(() => redis.quit()));
 */
export function whenIdle(options?: WaitOptions): Promise<void> {
  idleWatch ??= new IdleWatch(identify('the Express routes to be idle'), () => busyVisits === 0);
  return idleWatch.wait(options);
}
