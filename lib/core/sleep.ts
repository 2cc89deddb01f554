import { checkNumber, checkOptions, checkWait } from './check.js';
import { Alarm, now } from './clock.js';
import { identify } from './identity.js';
import type { WaitOptions } from './types.js';
import { Waiter } from './waiter.js';

class Sleeper extends Waiter<undefined> {
  readonly alarm = new Alarm(() => this.grant());

  override disarm(): void {
    this.alarm.clear();
    super.disarm();
  }
}

/**
 * Resolves after `ms` milliseconds of monotonic time, never earlier, and always in a later turn of the
 * event loop. Delays past 2^31 work, and `Infinity` waits for the signal.
 *
 * Cancellation: an abort clears the timer and rejects with `signal.reason`.
 */
export function sleep(ms: number, options?: Pick<WaitOptions, 'signal'>): Promise<void> {
  try {
    checkNumber('ms', ms);
    checkOptions(options);
    const signalOnly = { signal: options?.signal };
    checkWait(signalOnly);
    const sleeper = new Sleeper(undefined);
    sleeper.alarm.set(now() + ms);
    return sleeper.begin(identify('sleep'), signalOnly);
  } catch (error) {
    return Promise.reject(error);
  }
}
