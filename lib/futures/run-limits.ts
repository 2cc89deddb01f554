import { subscribe, unsubscribe } from '../core/abort.js';
import { checkWait } from '../core/check.js';
import { Alarm, now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import type { WaitOptions } from '../core/types.js';
import { waitTimeout } from '../core/waiter.js';

/**
 * Calls `abort` when the signal or timeout of a whole run ends it, until the returned function is called.
 * Throws if the options are bad, or leave the run no chance to start.
 */
export function limitRun(
  identity: Identity,
  options: WaitOptions | undefined,
  abort: (reason: unknown) => void,
): () => void {
  checkWait(options);
  const { signal, timeout = Infinity } = options ?? {};
  if (timeout <= 0) throw waitTimeout(identity, timeout);
  const subscriber = { abort };
  const alarm = new Alarm(() => abort(waitTimeout(identity, timeout))).set(now() + timeout);
  if (signal) subscribe(signal, subscriber);
  return () => {
    alarm.clear();
    if (signal) unsubscribe(signal, subscriber);
  };
}
