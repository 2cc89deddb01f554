import { badArgument, checkFlag, checkFunction, checkLimit, checkOptions, weightOf } from '../core/check.js';
import { identifyLock } from '../core/identity.js';
import { CountWatch } from '../core/idle.js';
import { present } from '../core/present.js';
import type { WaitOptions } from '../core/types.js';
import { withdrawTogether } from '../core/waiter.js';
import { warnOfUnknownOptions, warnOnce } from '../core/warnings.js';
import { checkCost } from './cost.js';
import { type Policy, policyOf } from './policy.js';
import { Scheduler } from './scheduler.js';
import { streamThrough } from './stream.js';
import { plainRunner, PlainTicket, runTask } from './task.js';
import { Ticket } from './ticket.js';
import type { Limiter, LimiterOptions, RatedLimiterOptions } from './types.js';
import { WeightCap } from './weight-cap.js';

const OPTIONS = ['concurrency', 'rate', 'perKey', 'rejectOnClear', 'maxWaiters', 'name'];

/** An empty list or object often comes from a setting that is missing. */
function warnIfUnlimited({ perKey }: Policy, settings: Partial<RatedLimiterOptions>): void {
  if (perKey.rateCount > 0 || perKey.concurrency < Infinity) return;
  const option = settings.perKey === undefined ? 'rate' : 'perKey';
  warnOnce(`createLimiter limits nothing, because it has no concurrency and its ${option} is empty`);
}

/** A function of its own, because a closure inside `limit` would slow the calls without arguments too. */
function withArguments(fn: (...args: unknown[]) => unknown, args: unknown[]): () => unknown {
  return () => fn(...args);
}

/** Makes the function that waits until `count`, one of the scheduler's, is below `n`. */
function whenBelow(
  scheduler: Scheduler,
  count: () => number,
): (n: number, options?: WaitOptions) => Promise<void> {
  let watch: CountWatch | undefined;
  return async (n, options) => {
    checkLimit('n', n, 1);
    if (watch === undefined) {
      watch = new CountWatch(scheduler.identity, count);
      scheduler.addWatcher(watch);
    }
    await watch.whenBelow(n, options);
  };
}

/**
 * Makes a function that runs at most `concurrency` tasks at once, in order of arrival. It can replace
 * p-limit 7, and adds rates, limits for each key, signals, timeouts, priorities, weights and streaming.
 *
 * @example
 * const limit = createLimiter(4);
 * const pages = await Promise.all(urls.map((url) => limit(download, url)));
 *
 * @example
 * const limit = createLimiter({ rate: { limit: 500, interval: 60_000 }, perKey: { concurrency: 2 } });
 * await limit.run(() => sendReport(tenant), { key: tenant });
 */
export function createLimiter(
  concurrency: number | LimiterOptions | RatedLimiterOptions,
  options?: Omit<RatedLimiterOptions, 'concurrency'>,
): Limiter {
  checkOptions(options);
  const first = concurrency && typeof concurrency === 'object' ? concurrency : { concurrency };
  const settings: Partial<RatedLimiterOptions> = options ? { ...options, ...first } : first;
  const identity = identifyLock('Limiter', settings);
  warnOfUnknownOptions('createLimiter', settings, OPTIONS);
  if (!(settings.rate ?? settings.perKey)) checkLimit('concurrency', settings.concurrency, 1);
  const policy = policyOf({ name: 'createLimiter' }, settings);
  if (settings.concurrency === undefined) warnIfUnlimited(policy, settings);
  const rejectOnClear = checkFlag('rejectOnClear', settings.rejectOnClear);
  const scheduler = new Scheduler(identity, policy);
  const weights = new WeightCap();
  const runPlain = plainRunner(scheduler);
  const whenTasksBelow = whenBelow(scheduler, () => scheduler.pending + scheduler.active);
  /** True from a change of `concurrency` until that takes effect, in a microtask. */
  let hasNewCap = false;

  const limit = ((fn: (...args: unknown[]) => unknown, ...args: unknown[]): Promise<unknown> => {
    if (typeof fn !== 'function') return Promise.reject(badArgument('fn', 'a function', fn));
    const ticket = new PlainTicket(args.length > 0 ? withArguments(fn, args) : fn);
    const result = runPlain(ticket);
    // Until a higher cap takes effect, p-limit starts one waiting task for each new call.
    if (hasNewCap && ticket.state === 'queued') scheduler.serve(undefined, 1);
    return result;
  }) as Limiter;

  const members: Pick<Limiter, keyof Limiter> = {
    get activeCount() {
      return scheduler.active;
    },
    get pendingCount() {
      return scheduler.pending;
    },
    get queueLength() {
      return scheduler.pending;
    },
    get isPaused() {
      return scheduler.isPaused;
    },
    get concurrency() {
      return scheduler.capacity.concurrency;
    },
    set concurrency(value) {
      scheduler.capacity.concurrency = checkLimit('concurrency', value, 1);
      weights.lowerTo(value, () => scheduler.pendingTickets());
      hasNewCap = true;
      // Not queueMicrotask, which fake timers freeze.
      void Promise.resolve().then(() => {
        hasNewCap = false;
        scheduler.serve();
      });
    },
    run(fn, options) {
      try {
        const weight = weightOf(options);
        // A limiter with no rate ignores `cost`.
        const cost = policy.perKey.rateCount > 0 ? checkCost(options?.cost) : undefined;
        weights.note(weight);
        return runTask(scheduler, new Ticket(weight, cost), options?.key, fn, options);
      } catch (error) {
        return Promise.reject(error);
      }
    },
    async map<Item, T>(items: Iterable<Item>, fn: (item: Item, index: number) => T | PromiseLike<T>) {
      checkFunction('fn', fn);
      if (!items?.[Symbol.iterator]) throw badArgument('items', 'iterable', items);
      const results: Promise<T>[] = [];
      try {
        for (const item of items) results.push(limit(fn, item, results.length));
      } catch (error) {
        // The calls already queued still run, and nobody is left to hear of their failures.
        void Promise.allSettled(results);
        throw error;
      }
      return Promise.all(results);
    },
    stream: (source, fn, options) => streamThrough(scheduler, source, fn, options),
    pause: () => scheduler.pause(),
    resume: () => scheduler.resume(),
    whenIdle: (options) => whenTasksBelow(1, options),
    whenPendingBelow: whenBelow(scheduler, () => scheduler.pending),
    whenActiveBelow: whenBelow(scheduler, () => scheduler.active),
    clearQueue() {
      const error: unknown = AbortSignal.abort().reason;
      withdrawTogether(() => {
        for (const ticket of scheduler.pendingTickets()) {
          if (ticket instanceof PlainTicket && !rejectOnClear) ticket.drop(error);
          else ticket.abort(error);
        }
      });
    },
    cancelWaiters: (reason) => scheduler.cancelWaiters(reason),
  };
  present(
    limit,
    ({ concurrency, activeCount, pendingCount, isPaused }) => ({
      name: identity.name,
      concurrency,
      activeCount,
      pendingCount,
      isPaused,
    }),
    'Limiter',
  );
  return Object.defineProperties(limit, Object.getOwnPropertyDescriptors(members));
}

/**
 * Wraps `fn` so that at most `concurrency` calls of it run at once.
 *
 * Cancellation: only by `clearQueue`, as on a `Limiter`.
 *
 * @example
 * const resize = limitFunction(resizeImage, { concurrency: 2 });
 */
export function limitFunction<Args extends unknown[], T>(
  fn: (...args: Args) => T | PromiseLike<T>,
  options: number | LimiterOptions | RatedLimiterOptions,
): ((...args: Args) => Promise<T>) & Pick<Limiter, 'clearQueue'> {
  checkFunction('fn', fn);
  const limit = createLimiter(options);
  return Object.assign((...args: Args) => limit(fn, ...args), { clearQueue: limit.clearQueue });
}
