// A section is a callback that runs under a hold: what `withLock`, `withPermit` and `run` share.
import { keepSignalInSpread } from './abort.js';
import { checkFunction, checkNumber, isThenable } from './check.js';
import { Alarm, now } from './clock.js';
import { TimeoutError } from './errors.js';
import type { Hold } from './hold.js';
import type { Identity } from './identity.js';
import { tracer } from './trace.js';
import type { HoldOptions } from './types.js';

type Callback<H, T> = (hold: H) => T | PromiseLike<T>;

/** Checks what a callback form takes beyond the options of a wait. */
export function checkSection(fn: unknown, options: HoldOptions | undefined): void {
  checkFunction('fn', fn);
  if (options?.holdTimeout !== undefined) checkNumber('holdTimeout', options.holdTimeout, 0);
}

/**
 * Runs `fn` once `acquired` has fulfilled, and releases when `fn` has settled. Call this while still in
 * the submitter's code: the continuation attached here is what carries its async context to `fn`.
 * @param hold What `acquired` will give. Where the caller knows that already, it saves a closure.
 */
export function runSection<H extends Hold, T>(
  acquired: Promise<H>,
  fn: Callback<H, T>,
  identity: Identity,
  holdTimeout: number | undefined,
  hold?: H,
): Promise<T> {
  if (hold === undefined || holdTimeout !== undefined)
    return acquired.then(sectionOf(fn, identity, holdTimeout));
  hold.task = fn;
  return acquired.then(callOwnTask) as Promise<T>;
}

function callOwnTask(hold: Hold): unknown {
  return callWithGuard(hold, hold.task as Callback<Hold, unknown>);
}

/** The function that runs `fn` under a hold, and then releases it. Make it while the user's call is on the stack. */
export function sectionOf<H extends Hold, T>(
  fn: Callback<H, T>,
  identity: Identity,
  holdTimeout: number = Infinity,
): (hold: H) => T | Promise<T> {
  if (holdTimeout === Infinity) return (hold) => callWithGuard(hold, fn);
  const error = new TimeoutError(`Held ${identity.label} for over ${holdTimeout} ms`, 'hold');
  return (hold) =>
    new Promise<T>((resolve, reject) => {
      const alarm = new Alarm(() => {
        if (hold.released) return;
        reject(error);
        hold.interrupt(error);
      }).set(now() + holdTimeout);
      new Promise<T>((adopt) => adopt(callAndRelease(keepSignalInSpread(hold), fn)))
        .finally(() => alarm.clear())
        .then(resolve, reject);
    });
}

function callWithGuard<H extends Hold, T>(hold: H, fn: Callback<H, T>): T | Promise<T> {
  // This doubles the cost of a section, so it is skipped where `fn` has no parameter and nothing can abort.
  if (hold.scope || fn.length) keepSignalInSpread(hold);
  return callAndRelease(hold, fn);
}

/** Calls `fn`, unless the caller's signal has aborted since the grant, and releases `hold` when it has settled. */
export function callAndRelease<H extends Hold, T>(hold: H, fn: Callback<H, T>): T | Promise<T> {
  try {
    // A callback that waits for the abort event would otherwise wait for ever, and keep what it holds.
    hold.scope?.checkParent();
    const result = tracer ? tracer.run(hold, fn) : fn(hold);
    if (isThenable(result)) {
      const release = hold.release.bind(hold);
      const promise = Promise.resolve(result);
      // Registered before the caller's promise adopts this one, so the caller resumes after the release.
      promise.then(release, release);
      return promise;
    }
    hold.release();
    return result;
  } catch (error) {
    hold.release();
    throw error;
  }
}
