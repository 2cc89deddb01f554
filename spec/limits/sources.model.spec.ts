// Random programs on two limiters and a throttle that share a RateLimiter and a Semaphore. Each key has a plan of
// its own, which changes. The model counts what runs and what has started, and judges each start and each wait.
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import fc from 'fast-check';
import { createLimiter, RateLimiter, Semaphore, throttleFetch, throttleOf } from '../../lib/index.js';
import { deferred, flush, listenerCount, track, type Tracked } from '../support/async.js';
import { stopwatch } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const TICK = 10;
const KEY_INTERVAL = 50;
const runs = { numRuns: Number(process.env.MODEL_RUNS ?? 150) };
const maybe = <T>(arbitrary: fc.Arbitrary<T>) => fc.option(arbitrary, { nil: undefined, freq: 2 });
const sum = <T>(items: T[], of: (item: T) => number) => items.reduce((total, item) => total + of(item), 0);
type ValueOf<A> = A extends fc.Arbitrary<infer T> ? T : never;

const rate = fc.record({ limit: fc.integer({ min: 3, max: 8 }), interval: fc.constantFrom(20, 50, 90) });
const plan = fc.record({
  concurrency: fc.constantFrom(1, 2, 3, Infinity),
  limit: fc.constantFrom(2, 4, 6, Infinity),
  // The keys whose plans have these share them.
  hasPlanPermits: fc.boolean(),
  hasPlanRate: fc.boolean(),
});
const user = fc.record({
  concurrency: fc.constantFrom(2, 4, Infinity),
  rate: maybe(rate),
  hasSharedPermits: fc.boolean(),
  hasSharedRate: fc.boolean(),
  plans: fc.array(plan, { minLength: 3, maxLength: 3 }),
});
const setups = fc.record({
  users: fc.array(user, { minLength: 1, maxLength: 2 }),
  sharedRate: rate,
  planRate: rate,
  sharedPermits: fc.integer({ min: 2, max: 4 }),
  planPermits: fc.integer({ min: 2, max: 3 }),
});
const pick = fc.nat(30);
const other = <Kind extends string>(kind: Kind) => fc.record({ kind: fc.constant(kind), pick });
const call = fc.record({
  kind: fc.constant('call' as const),
  pick,
  key: fc.constantFrom(0, 0, 0, 1, 2),
  weight: fc.constantFrom(0, 1, 1, 1, 2),
  cost: fc.constantFrom(0, 1, 1, 2, 3),
  priority: fc.constantFrom(0, 0, 0, 0, 1, -1),
  timeout: fc.constantFrom(undefined, undefined, undefined, 0, 35),
});
const program = fc.array(
  fc.oneof(
    { weight: 14, arbitrary: call },
    { weight: 6, arbitrary: other('finish') },
    { weight: 4, arbitrary: other('tick') },
    { weight: 2, arbitrary: other('resume') },
    { weight: 2, arbitrary: fc.record({ kind: fc.constant('setCost' as const), pick, cost: fc.nat(9) }) },
    {
      weight: 2,
      arbitrary: fc.record({ kind: fc.constant('refresh' as const), pick, key: fc.nat(2), plan }),
    },
    other('abort'),
    other('pause'),
  ),
  { maxLength: 70, size: 'max' },
);

type Plan = ValueOf<typeof plan>;
type Task = ValueOf<typeof call> & {
  user: number;
  controller: AbortController;
  end: ReturnType<typeof deferred<void>>;
  outcome: Tracked<void>;
  /** Set at its start. */
  started?: { at: number; plan: Plan; setCost(cost: number): void };
  isRunning?: boolean;
};

class Model {
  readonly tasks: Task[] = [];

  constructor(
    readonly setup: ValueOf<typeof setups>,
    readonly time: () => number,
  ) {}

  get pending() {
    return this.tasks.filter(({ started, outcome }) => !started && outcome.state === 'pending');
  }

  get running() {
    return this.tasks.filter(({ isRunning }) => isRunning);
  }

  planOf(task: Task) {
    return this.setup.users[task.user]!.plans[task.key]!;
  }

  /** The limits of its key that `task` would exceed by starting now. */
  exceededOwn(task: Task) {
    const { concurrency, limit, hasPlanPermits, hasPlanRate } = this.planOf(task);
    const isSameKey = (other: Task) => other.user === task.user && other.key === task.key;
    return this.names({
      "key's cap": this.exceedsCap(task, concurrency, isSameKey),
      "key's window": this.exceedsRate(task, { limit, interval: KEY_INTERVAL }, isSameKey),
      "plan's permits":
        hasPlanPermits &&
        this.exceedsCap(task, this.setup.planPermits, (it) => it.started!.plan.hasPlanPermits),
      "plan's rate":
        hasPlanRate && this.exceedsRate(task, this.setup.planRate, (it) => it.started!.plan.hasPlanRate),
    });
  }

  /** The shared limits that `task` would exceed by starting now. */
  exceededShared(task: Task) {
    const { users, sharedPermits, sharedRate } = this.setup;
    const { concurrency, rate, hasSharedPermits, hasSharedRate } = users[task.user]!;
    const isSameUser = (other: Task) => other.user === task.user;
    return this.names({
      cap: this.exceedsCap(task, concurrency, isSameUser),
      window: rate !== undefined && this.exceedsRate(task, rate, isSameUser),
      'shared permits':
        hasSharedPermits && this.exceedsCap(task, sharedPermits, (it) => users[it.user]!.hasSharedPermits),
      'shared rate':
        hasSharedRate && this.exceedsRate(task, sharedRate, (it) => users[it.user]!.hasSharedRate),
    });
  }

  /**
   * Whether a task may start, and has no excuse for waiting. It may wait behind an earlier task of its key, and
   * behind any task that lacks something which the two have in common.
   */
  isLeftWaiting(task: Task, isPaused: (user: number) => boolean) {
    const others = this.pending.filter((it) => !isPaused(it.user));
    const isAhead = (it: Task) =>
      it.user === task.user &&
      it.key === task.key &&
      (it.priority > task.priority || this.tasks.indexOf(it) < this.tasks.indexOf(task));
    const lacksCommonLimit = (it: Task) =>
      this.exceededShared(it).length > 0 || this.exceededOwn(it).some((name) => name.startsWith('plan'));
    if (isPaused(task.user) || this.exceededOwn(task).length > 0) return false;
    return !others.some((it) => isAhead(it) || lacksCommonLimit(it));
  }

  private exceedsCap(task: Task, cap: number, counts: (other: Task) => boolean) {
    return sum([...this.running.filter(counts), task], ({ weight }) => weight) > cap;
  }

  private exceedsRate(
    task: Task,
    { limit, interval }: ValueOf<typeof rate>,
    counts: (other: Task) => boolean,
  ) {
    const inWindow = this.tasks.filter(
      (it) => it.started && it.started.at > this.time() - interval && counts(it),
    );
    return task.cost > 0 && sum([...inWindow, task], ({ cost }) => cost) > limit;
  }

  private names(exceeded: Record<string, boolean>) {
    return Object.keys(exceeded).filter((name) => exceeded[name]);
  }
}

it('exceeds no limit, leaves no task waiting that may start, and leaves no permit held', async () => {
  const seen = new Set<string>();
  const property = fc.asyncProperty(setups, program, async (given, steps) => {
    const setup = structuredClone(given);
    const model = new Model(setup, stopwatch());
    const [sharedRate, planRate] = [new RateLimiter(setup.sharedRate), new RateLimiter(setup.planRate)];
    const [sharedPermits, planPermits] = [
      new Semaphore(setup.sharedPermits),
      new Semaphore(setup.planPermits),
    ];
    const limiters = setup.users.map((user) =>
      createLimiter({
        concurrency: user.concurrency,
        rate: [user.rate ?? [], user.hasSharedRate ? sharedRate : []].flat(),
        semaphore: user.hasSharedPermits ? sharedPermits : undefined,
        perKey(key: number | undefined) {
          const { concurrency, limit, hasPlanPermits, hasPlanRate } = user.plans[key ?? 0]!;
          return {
            concurrency,
            rate: [{ limit, interval: KEY_INTERVAL }, ...(hasPlanRate ? [planRate] : [])],
            semaphore: hasPlanPermits ? planPermits : undefined,
          };
        },
      }),
    );
    const isPaused = (user: number) => limiters[user]!.isPaused;
    const faults: string[] = [];

    function submit(step: ValueOf<typeof call>) {
      const user = step.pick % limiters.length;
      const task = { ...step, user, controller: new AbortController(), end: deferred() } as Task;
      const { key, weight, cost, priority, timeout } = step;
      const result = limiters[user]!.run(
        ({ setCost }) => {
          faults.push(...model.exceededOwn(task), ...model.exceededShared(task));
          if (isPaused(user)) faults.push('started during a pause');
          task.started = { at: model.time(), plan: model.planOf(task), setCost };
          task.isRunning = true;
          return task.end.promise;
        },
        { key: key || undefined, weight, cost, priority, timeout, signal: task.controller.signal },
      );
      task.outcome = track(result);
      model.tasks.push(task);
    }

    async function settle() {
      await flush(120);
      expect({
        faults,
        leftWaiting: model.pending.filter((task) => model.isLeftWaiting(task, isPaused)).length,
        active: sum(limiters, ({ activeCount }) => activeCount),
        pending: sum(limiters, ({ pendingCount }) => pendingCount),
      }).toEqual({ faults: [], leftWaiting: 0, active: model.running.length, pending: model.pending.length });
      if (!limiters.every(({ isPaused }) => isPaused)) return;
      const held = (has: (task: Task) => boolean) => sum(model.running.filter(has), ({ weight }) => weight);
      expect({ shared: sharedPermits.availablePermits, plan: planPermits.availablePermits }).toEqual({
        shared: setup.sharedPermits - held(({ user }) => setup.users[user]!.hasSharedPermits),
        plan: setup.planPermits - held(({ started }) => started!.plan.hasPlanPermits),
      });
    }

    function finish(task: Task | undefined) {
      if (task) task.isRunning = false;
      task?.end.resolve();
    }

    for (const step of steps) {
      const user = step.pick % limiters.length;
      const running = model.running[step.pick % model.running.length];
      if (step.kind === 'call') submit(step);
      else if (step.kind === 'finish') finish(running);
      else if (step.kind === 'tick') jest.advanceTimersByTime(TICK);
      else if (step.kind === 'abort') model.pending[step.pick % model.pending.length]?.controller.abort();
      else if (step.kind === 'setCost') {
        if (running) running.cost = step.cost;
        running?.started!.setCost(step.cost);
      } else if (step.kind === 'refresh') {
        setup.users[user]!.plans[step.key] = step.plan;
        if (step.pick % 3 === 0) limiters[user]!.refresh();
        else limiters[user]!.refresh(step.key || undefined);
      } else limiters[user]![step.kind]();
      await settle();
    }

    for (const limit of limiters) limit.resume();
    await settle();
    // Every task must get its turn, whichever limiter it is in.
    for (let round = 0; round < 1000 && model.running.length + model.pending.length > 0; round++) {
      if (model.running.length > 0) finish(model.running[0]);
      else jest.advanceTimersByTime(TICK);
      await settle();
    }
    expect({
      pending: model.pending.length,
      sharedPermits: sharedPermits.availablePermits,
      planPermits: planPermits.availablePermits,
      timers: jest.getTimerCount(),
      listeners: sum(model.tasks, ({ controller }) => listenerCount(controller.signal)),
    }).toEqual({
      pending: 0,
      sharedPermits: setup.sharedPermits,
      planPermits: setup.planPermits,
      timers: 0,
      listeners: 0,
    });
    // A grant that was thrown away, or a reservation that was left behind, would use up part of the window.
    for (const [limiter, { limit, interval }, uses] of [
      [sharedRate, setup.sharedRate, (task: Task) => setup.users[task.user]!.hasSharedRate],
      [planRate, setup.planRate, (task: Task) => task.started!.plan.hasPlanRate],
    ] as const) {
      const counted = model.tasks.filter(
        (it) => it.started && it.started.at > model.time() - interval && uses(it),
      );
      const left = limit - sum(counted, ({ cost }) => cost);
      if (left > 0) expect({ isLeft: limiter.tryAcquire({ weight: left }) }).toEqual({ isLeft: true });
    }
    for (const { outcome } of model.tasks) seen.add(outcome.error?.name ?? outcome.state);
  });
  await fc.assert(property, { seed: 20, ...runs });
  expect([...seen].sort()).toEqual(['AbortError', 'RangeError', 'TimeoutError', 'fulfilled']);
});

it("shares one RateLimiter among limiters and throttles with 'auto': no grant is lost, and nobody starves", async () => {
  const burst = fc.record({
    user: fc.nat(2),
    after: fc.nat(15),
    count: fc.integer({ min: 1, max: 12 }),
    key: fc.constantFrom('a', 'a', 'b'),
    /** Every this many answers, the throttle's server asks for a pause. */
    refusesEvery: fc.constantFrom(Infinity, Infinity, 3),
  });
  const property = fc.asyncProperty(rate, fc.array(burst, { maxLength: 8 }), async (given, bursts) => {
    const shared = new RateLimiter(given);
    const elapsed = stopwatch();
    const starts: number[] = [];
    let refusesEvery = Infinity;
    let pauses = 0;
    async function fetch() {
      const isRefused = starts.push(elapsed()) % refusesEvery === 0;
      await new Promise((resolve) => setTimeout(resolve, TICK));
      if (isRefused) pauses++;
      const headers = { 'x-ratelimit-remaining': '1000', 'x-ratelimit-reset': '60', 'retry-after-ms': '40' };
      return new Response(null, { status: isRefused ? 429 : 200, headers });
    }
    const api = throttleFetch({ rate: ['auto', shared], fetch });
    const [uncapped, capped] = [
      createLimiter({ rate: shared }),
      createLimiter({ concurrency: 8, rate: shared }),
    ];
    const note = () => void starts.push(elapsed());
    const users = [
      (key: string) => api(`http://${key}/`),
      () => uncapped(note),
      (key: string) => capped.run(note, { key }),
    ];

    const outcomes: Tracked<unknown>[] = [];
    async function pass(ms: number) {
      for (let left = ms; left > 0; left -= TICK) {
        await flush(60);
        await jest.advanceTimersByTimeAsync(TICK);
      }
      await flush(60);
    }
    for (const step of bursts) {
      await pass(step.after * TICK);
      refusesEvery = step.refusesEvery;
      for (let index = 0; index < step.count; index++) outcomes.push(track(users[step.user]!(step.key)));
    }
    // A grant that is thrown away makes the rest take longer than the rate, the probes and the pauses require.
    const waiting = outcomes.length - starts.length;
    const lastCallAt = elapsed();
    while (outcomes.some(({ state }) => state === 'pending') && elapsed() < lastCallAt + 20_000)
      await pass(TICK);
    const longest = Math.ceil(waiting / given.limit) * given.interval + pauses * (40 + TICK) + 4 * TICK;

    expect({
      unfinished: outcomes.filter(({ state }) => state !== 'fulfilled').length,
      pastTheLimit: starts.filter(
        (at, index) => at - (starts[index - given.limit] ?? -Infinity) < given.interval,
      ),
      isInTime: elapsed() - lastCallAt <= longest,
      queued: shared.queueLength + throttleOf(api).queueLength,
    }).toEqual({ unfinished: 0, pastTheLimit: [], isInTime: true, queued: 0 });
  });
  await fc.assert(property, { seed: 21, numRuns: Math.ceil(runs.numRuns / 3) });
});

it('never refuses a burst that fits the slots and maxWaiters, whatever has to be asked', async () => {
  const shape = fc.record({
    concurrency: fc.integer({ min: 1, max: 6 }),
    maxWaiters: fc.nat(4),
    key: fc.constantFrom(undefined, 'a'),
    shared: fc.subarray(['rate', 'semaphore']),
    own: fc.subarray(['rate', 'semaphore']),
  });
  const roomy = (kinds: string[]) => ({
    rate: kinds.includes('rate') ? new RateLimiter({ limit: 100, interval: 1000 }) : [],
    semaphore: kinds.includes('semaphore') ? new Semaphore(100) : undefined,
  });
  const property = fc.asyncProperty(shape, async ({ concurrency, maxWaiters, key, shared, own }) => {
    const ownLimits = roomy(own);
    const limit = createLimiter({ concurrency, maxWaiters, ...roomy(shared), perKey: () => ownLimits });
    const end = deferred();
    const fits = concurrency + maxWaiters;
    const outcomes = Array.from({ length: fits + 1 }, () => track(limit.run(() => end.promise, { key })));
    await flush(200);
    end.resolve();
    await flush(200);
    expect(outcomes.map(({ state, error }) => error?.name ?? state)).toEqual([
      ...Array(fits).fill('fulfilled'),
      'OverloadError',
    ]);
  });
  await fc.assert(property, { seed: 22, ...runs });
});
