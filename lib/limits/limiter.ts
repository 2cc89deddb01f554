import {
  badArgument,
  checkFlag,
  checkFunction,
  checkLimit,
  checkOptions,
  isOptions,
  isThenable,
  weightOf,
} from '../core/check.js';
import { DEFAULT_NAMES, defaultsOf } from '../core/defaults.js';
import { type Submission, SUBMIT } from '../core/executor.js';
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
import { plainTicket, TaskRunner } from './task.js';
import { Ticket } from './ticket.js';
import type { Limiter, LimiterOptions, RatedLimiterOptions, RunOptions } from './types.js';
import { WeightCap } from './weight-cap.js';

type Settings<Key> = Partial<RatedLimiterOptions<Key>>;

/** `timeout` and `holdTimeout` are not options, but have a warning of their own. */
const OPTIONS = [
  'concurrency',
  'rate',
  'semaphore',
  'perKey',
  'defaults',
  'rejectOnClear',
  'maxWaiters',
  'name',
  ...DEFAULT_NAMES,
];

function limiterPolicy<Key>(settings: Settings<Key>): Policy {
  const { concurrency, rate, semaphore, perKey } = settings;
  if (!(rate ?? semaphore ?? perKey)) checkLimit('concurrency', concurrency, 1);
  const policy = policyOf({ name: 'createLimiter' }, settings);
  // An empty list or object often comes from a setting that is missing.
  if (concurrency === undefined && !policy.mayHaveRates && !policy.mayHaveCaps) {
    const option = perKey === undefined ? 'rate' : 'perKey';
    warnOnce(`createLimiter limits nothing, because it has no concurrency and its ${option} is empty`);
  }
  return policy;
}

/** `Limiter.map`. */
async function mapThrough<Item, T>(
  limit: Limiter,
  items: Iterable<Item>,
  fn: (item: Item, index: number) => T | PromiseLike<T>,
): Promise<T[]> {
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
}

/** `Limiter.wrap`. */
function wrapIn<This, Args extends unknown[], T>(
  limit: Limiter,
  fn: (this: This, ...args: Args) => T | PromiseLike<T>,
  options: RunOptions | ((this: This, ...args: Args) => RunOptions | undefined) | undefined,
): (this: This, ...args: Args) => Promise<T> {
  checkFunction('fn', fn);
  if (options !== undefined && typeof options !== 'function' && !isOptions(options)) {
    throw badArgument('options', 'an options object or a function', options);
  }
  return async function (...args) {
    const given = typeof options === 'function' ? options.apply(this, args) : options;
    if (isThenable(given)) {
      // A promise would pass for options that say nothing, so the call would lose its key and its cost.
      Promise.resolve(given).catch(() => {});
      throw new TypeError('The options function of wrap must return the options themselves, not a promise');
    }
    return await limit.run(() => fn.apply(this, args), given);
  };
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
export function createLimiter<Key = string>(
  concurrency: number | LimiterOptions | RatedLimiterOptions<Key>,
  options?: Omit<RatedLimiterOptions<Key>, 'concurrency'>,
): Limiter {
  checkOptions(options);
  const first = concurrency && typeof concurrency === 'object' ? concurrency : { concurrency };
  const settings: Settings<Key> = options ? { ...options, ...first } : first;
  const identity = identifyLock('Limiter', settings);
  warnOfUnknownOptions('createLimiter', settings, OPTIONS);
  const policy = limiterPolicy(settings);
  const rejectOnClear = checkFlag('rejectOnClear', settings.rejectOnClear);
  const scheduler = new Scheduler(identity, policy);
  const weights = new WeightCap();
  const runner = new TaskRunner(scheduler, defaultsOf(identity, settings));
  const whenTasksBelow = whenBelow(scheduler, () => scheduler.pending + scheduler.active);
  /** True from a change of `concurrency` until that takes effect, in a microtask. */
  let hasNewCap = false;

  function runPlain(ticket: Ticket): Promise<unknown> {
    try {
      const result = runner.runPlain(ticket);
      // Until a higher cap takes effect, p-limit starts one waiting task for each new call.
      if (hasNewCap && ticket.state === 'queued') scheduler.serve(undefined, true);
      return result;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  function submit(task: () => unknown): Submission {
    const ticket = plainTicket(task);
    return { result: runPlain(ticket), withdraw: (reason) => ticket.cancel(reason) };
  }

  const limit = ((fn: (...args: unknown[]) => unknown, ...args: unknown[]): Promise<unknown> => {
    if (typeof fn !== 'function') return Promise.reject(badArgument('fn', 'a function', fn));
    return runPlain(plainTicket(args.length > 0 ? withArguments(fn, args) : fn));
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
        const cost = policy.mayHaveRates ? checkCost(options?.cost) : undefined;
        weights.note(weight);
        return runner.run(new Ticket(weight, cost), options?.key, fn, options);
      } catch (error) {
        return Promise.reject(error);
      }
    },
    wrap: (fn, options) => wrapIn(limit, fn, options),
    map: (items, fn) => mapThrough(limit, items, fn),
    refresh: (...key) => scheduler.refresh(...key),
    stream: (source, fn, options) => streamThrough(runner, source, fn, options),
    pause: () => scheduler.pause(),
    resume: () => scheduler.resume(),
    whenIdle: (options) => whenTasksBelow(1, options),
    whenPendingBelow: whenBelow(scheduler, () => scheduler.pending),
    whenActiveBelow: whenBelow(scheduler, () => scheduler.active),
    clearQueue() {
      const error: unknown = AbortSignal.abort().reason;
      withdrawTogether(() => {
        for (const ticket of scheduler.pendingTickets()) {
          const isPlainCall = ticket.task !== undefined;
          if (isPlainCall && !rejectOnClear) ticket.drop(error);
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
  Object.defineProperty(limit, SUBMIT, { value: submit });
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
export function limitFunction<Args extends unknown[], T, Key = string>(
  fn: (...args: Args) => T | PromiseLike<T>,
  options: number | LimiterOptions | RatedLimiterOptions<Key>,
): ((...args: Args) => Promise<T>) & Pick<Limiter, 'clearQueue'> {
  checkFunction('fn', fn);
  const limit = createLimiter(options);
  return Object.assign((...args: Args) => limit(fn, ...args), { clearQueue: limit.clearQueue });
}
