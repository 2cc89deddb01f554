import type { Limiter, RateLimiter } from '../../../lib/index.js';
import {
  aborting,
  cancelWaiters,
  casts,
  finish,
  given,
  hold,
  pass,
  plain,
  type Setup,
  step,
  subject,
  timed,
} from '../engine/scenario.js';
import { LimiterModel, RateLimiterModel } from '../models/limits.js';
import { SemaphoreLimiterModel } from '../models/semaphore-limiter.js';

type L = Limiter | LimiterModel;

const limiterSetup = (concurrency: number): Setup<L> => ({
  real: ({ createLimiter }) => createLimiter(concurrency),
  model: (world) => new LimiterModel(world, concurrency),
  state: ({ activeCount, pendingCount }) => ({ activeCount, pendingCount }),
  rescue: cancelWaiters,
});

const caller = plain(
  hold<L>('limit(fn)', (it, { body }) => (typeof it === 'function' ? it(body) : it.run(body))),
  finish,
);
const runner = plain(
  hold<L>('run', (it, task) => it.run(task.body, task.options)),
  finish,
);
const heavy = given({ weight: 2 }, runner);
const idler = plain(step<L>('whenIdle', (it, task) => it.whenIdle(task.options)));
const pauser = plain(
  step<L>('pause', (it) => it.pause()),
  step<L>('resume', (it) => it.resume()),
);
const setCap = (cap: number) =>
  step<L>(`concurrency = ${cap}`, (it) => (it.concurrency = cap), { yields: true });

export const limiter = subject(
  'createLimiter',
  casts(limiterSetup(2), {
    'abort, timeout and cancelWaiters': [
      caller,
      aborting('x', heavy),
      timed(7, runner),
      plain(cancelWaiters),
    ],
    'the cap changes': [caller, timed(7, heavy), caller, plain(setCap(1), setCap(3))],
  }),
  casts(limiterSetup(1), {
    'pause and whenIdle': [caller, aborting('x', runner), pauser, timed(7, idler)],
    'priority and holdTimeout': [
      given({ holdTimeout: 5 }, runner),
      caller,
      aborting('x', given({ priority: 1 }, runner)),
    ],
  }),
);

const semaphoreSetup = (permits: number): Setup<L> => ({
  ...limiterSetup(permits),
  real: ({ createLimiter, Semaphore }) => createLimiter({ semaphore: new Semaphore(permits) }),
  model: (world) => new SemaphoreLimiterModel(world, permits),
});

export const semaphoreLimiter = subject(
  'createLimiter with a semaphore',
  casts(semaphoreSetup(2), {
    'weights, abort and timeout': [caller, aborting('x', heavy), timed(7, runner)],
    cancelWaiters: [heavy, aborting('x', runner), caller, plain(cancelWaiters)],
  }),
  casts(semaphoreSetup(1), {
    pause: [caller, aborting('x', runner), pauser],
    'priority and holdTimeout': [given({ holdTimeout: 5 }, runner), caller, given({ priority: 1 }, runner)],
  }),
);

type R = RateLimiter | RateLimiterModel;

// Spans are multiples of 25 ms and the one timeout is not, since the contract leaves a tie open.
// The interval is long, because spread grants only a few milliseconds apart make up for late timers.
const rateSetup = (spread: boolean): Setup<R> => ({
  real: ({ RateLimiter }) => new RateLimiter({ limit: 2, interval: 100, spread }),
  model: (world) => new RateLimiterModel(world, { limit: 2, interval: 100, spread }),
  state: ({ queueLength }) => ({ queueLength }),
  rescue: cancelWaiters,
});

const acquire = step<R>('acquire', (it, task) => it.acquire(task.options));
const tryAcquire = step<R>('tryAcquire', (it) => it.tryAcquire());
const pauseFor = step<R>('pauseFor(150)', (it) => it.pauseFor(150));
const setLimit = (limit: number) =>
  step<R>(`configure({ limit: ${limit} })`, (it) => it.configure({ limit }));
const one = plain(acquire);
const two = given({ weight: 2 }, one);

export const rateLimiter = subject(
  'RateLimiter',
  casts(rateSetup(false), {
    'abort, timeout and cancelWaiters': [
      plain(acquire, acquire),
      aborting('x', two),
      timed(77, one),
      plain(pass(25), cancelWaiters),
    ],
    'pause, priority and tryAcquire': [
      two,
      aborting('x', given({ priority: 1 }, one)),
      timed(127, one),
      plain(pauseFor, pass(25), tryAcquire),
    ],
    'the limit changes': [
      plain(acquire, acquire),
      aborting('x', two),
      aborting('x', one),
      plain(setLimit(1), setLimit(3)),
    ],
  }),
  casts(rateSetup(true), {
    'spread evenly': [plain(acquire, acquire), aborting('x', one), timed(77, one), plain(tryAcquire)],
  }),
);
