import { badArgument, checkFlag, checkFunction, checkLimit, checkOptions } from '../core/check.js';
import { identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import { withdrawTogether } from '../core/waiter.js';
import { Admission } from './admission.js';
import { whenBelow } from './observers.js';
import { PlainCall, plainCaller } from './plain-call.js';
import { policyOf } from './policy.js';
import { streamThrough } from './stream.js';
import { runTask } from './task.js';
import { Ticket } from './ticket.js';
import type { Limiter, LimiterOptions, RatedLimiterOptions } from './types.js';
import { WeightCap } from './weight-cap.js';

const OPTIONS = ['concurrency', 'rate', 'perKey', 'rejectOnClear', 'maxWaiters', 'name'];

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
  const gate = new Admission(identity, policyOf('createLimiter', settings));
  const rejectOnClear = checkFlag('rejectOnClear', settings.rejectOnClear);
  const weights = new WeightCap();
  const pendingBelow = whenBelow(gate, () => gate.pending);
  const activeBelow = whenBelow(gate, () => gate.active);
  const tasksBelow = whenBelow(gate, () => gate.pending + gate.active);

  const limit = plainCaller(gate) as Limiter;

  const members: Pick<Limiter, keyof Limiter> = {
    get activeCount() {
      return gate.active;
    },
    get pendingCount() {
      return gate.pending;
    },
    get queueLength() {
      return gate.pending;
    },
    get isPaused() {
      return gate.paused;
    },
    get concurrency() {
      return gate.concurrency;
    },
    set concurrency(value) {
      gate.concurrency = checkLimit('concurrency', value, 1);
      weights.evict(value, gate);
      // Not queueMicrotask, which fake timers freeze.
      void Promise.resolve().then(() => gate.reconsider());
    },
    run(fn, options) {
      try {
        const weight = weights.admit(Math.min(gate.concurrency, gate.policy.perKey.concurrency), options);
        return runTask(gate, new Ticket(weight, gate.costOf(options?.cost)), options?.key, fn, options);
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
    stream: (source, fn, options) => streamThrough(gate, source, fn, options),
    pause() {
      gate.paused = true;
      // What a source granted during the pause would all start together at its end.
      for (const request of gate.requests) request.abort();
      gate.reconsider();
    },
    resume() {
      gate.paused = false;
      gate.reconsider();
    },
    whenIdle: async (options) => tasksBelow(1, options),
    whenPendingBelow: async (n, options) => pendingBelow(checkLimit('n', n, 1), options),
    whenActiveBelow: async (n, options) => activeBelow(checkLimit('n', n, 1), options),
    clearQueue() {
      const error: unknown = AbortSignal.abort().reason;
      withdrawTogether(() => {
        for (const waiter of gate.toArray()) {
          if (!rejectOnClear && (waiter instanceof PlainCall || (waiter as Ticket).plainTask)) {
            // As in p-limit, its promise never settles.
            waiter.resolve = () => {};
            if (waiter.watch) waiter.watch.reject = () => {};
          }
          waiter.abort(error);
        }
      });
    },
    cancelWaiters: (reason) => gate.failAll(reason),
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
