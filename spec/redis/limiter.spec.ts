// A limiter whose semaphores and rates are on Redis.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { describe, expect, test } from '@jest/globals';
import { createLimiter, RateLimiter, sleep } from '../../lib/index.js';
import { deferred, track } from '../support/async.js';
import { describeRedis, failure, Rig, stall, until } from './support/rig.js';

const HOUR = 3_600_000;
const PATIENCE = 40_000;

describeRedis('a limiter on Redis', () => {
  const rig = new Rig();

  test('refuses a RedisSemaphore as a rate, and names the option to use', async () => {
    const rate: any = await rig.semaphore(1);
    for (const options of [{ rate }, { perKey: { rate: [rate] } }]) {
      expect(() => createLimiter(options)).toThrow(
        /cannot be a RedisSemaphore: give that as the option semaphore/,
      );
    }
  });

  test.each<[string, (semaphore: any) => any, string[]]>([
    ['a shared semaphore is not', (semaphore) => ({ semaphore }), ['a1']],
    ['one in perKey is', (semaphore) => ({ perKey: { semaphore } }), ['a1', 'b1']],
    ['one from a perKey function is', (semaphore) => ({ perKey: () => ({ semaphore }) }), ['a1', 'b1']],
  ])('%s given the key', async (_, optionsWith, expected) => {
    const limit = createLimiter(optionsWith(await rig.semaphore(1, { defaults: { timeout: 1 } })));
    const [started, end] = [[] as string[], deferred()];
    const calls = ['a1', 'a2', 'b1'].map((id) =>
      limit.run(() => (started.push(id), end.promise), { key: id[0] }),
    );
    await rig.queued(expected.length === 1 ? 2 : 1);
    await until(() => started.length === expected.length);
    expect(started).toEqual(expected);
    end.resolve();
    await Promise.all(calls);
    await rig.idle();
  });

  test('a key that Redis cannot take, or too much weight, fails that call alone', async () => {
    const limit = createLimiter({ perKey: { semaphore: await rig.semaphore(2) } });
    const errors = await Promise.all(
      [{ key: {} }, { key: 'a', weight: 3 }].map((o) => failure(limit.run(String, o))),
    );
    expect(errors.map(({ message }) => message)).toEqual([
      'key must be a string or a finite number, got [object Object]',
      'weight must be at most 2, got 3',
    ]);
    expect(await limit.run(() => 'ran', { key: 'a' })).toBe('ran');
  });

  test('a cost above a shared limit is named, and takes nothing from the key', async () => {
    const shared = new RateLimiter({ limit: 5, interval: HOUR });
    const budget = await rig.rate({ limit: 10, interval: HOUR });
    const limit = createLimiter({ rate: shared, perKey: { rate: budget } });
    const errors = await Promise.all(
      [6, [1, 11]].map((cost) => failure(limit.run(String, { key: 'a', cost }))),
    );
    expect(errors.map(String)).toEqual([
      'RangeError: cost must be at most 5, got 6',
      'RangeError: cost[1] must be at most 10, got 11',
    ]);
    expect(await budget.tryAcquire({ key: 'a', weight: 10 })).toBe(true);
  });

  test('a paused limiter leaves the line, and keeps no permit', async () => {
    const [ours, theirs] = [await rig.semaphore(1), await rig.semaphore(1)];
    const guard = await theirs.acquire();
    const limit = createLimiter({ semaphore: ours });
    const call = track(limit(() => 'ran'));
    await rig.queued(1);
    limit.pause();
    await guard.release();
    await rig.idle();
    expect(call.state).toBe('pending');
    limit.resume();
    await until(() => call.value === 'ran');
  });

  test('a lost lease rejects the call at once, and the task keeps its slot until it ends', async () => {
    const limit = createLimiter({ concurrency: 1, semaphore: await rig.semaphore(1, { lease: 600 }) });
    const [signals, end] = [[] as AbortSignal[], deferred()];
    const call = limit.run(({ signal }) => (signals.push(signal), end.promise));
    await until(() => signals.length > 0);
    await rig.admin.flushall();
    const error = await failure(call);
    expect({ name: error.name, reason: signals[0]!.reason, active: limit.activeCount }).toEqual({
      name: 'LeaseLostError',
      reason: error,
      active: 1,
    });
    end.resolve();
    await limit.whenIdle();
  });

  test('a task that stalls past its lease rejects, though it returned', async () => {
    const limit = createLimiter({ semaphore: await rig.semaphore(1, { lease: 300 }) });
    expect((await failure(limit(() => stall(400)))).name).toBe('LeaseLostError');
  });

  test.each([8, 0])('another process sees the cost of a task that had estimated %p', async (estimate) => {
    const budget = { limit: 10, interval: HOUR };
    const [ours, theirs] = [await rig.rate(budget), await rig.rate(budget)];
    await createLimiter({ perKey: { rate: ours } }).run(({ setCost }) => setCost(3), {
      key: 'a',
      cost: estimate,
    });
    await ours.close();
    expect({
      eight: await theirs.tryAcquire({ key: 'a', weight: 8 }),
      seven: await theirs.tryAcquire({ key: 'a', weight: 7 }),
    }).toEqual({ eight: false, seven: true });
  });

  describe('in three processes', () => {
    const limits = { lease: 1500, sharedCap: 4, tenantCap: 2, budget: { limit: 100, interval: 300 } };
    const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
    const time = () => Number(process.hrtime.bigint() / 1000n) / 1000;

    async function startThree(options: object = {}) {
      const events: any[] = [];
      let calls = 0;
      const workers = ['ioredis', 'redis', 'ioredis'].map((client, index) => {
        const json = JSON.stringify({ ...limits, ...options });
        const child = spawn(
          process.execPath,
          ['spec/redis/support/tenant-worker.mjs', client, String(rig.server.port), json],
          {
            stdio: ['pipe', 'pipe', 'inherit'],
          },
        );
        createInterface(child.stdout).on('line', (line) =>
          events.push({ ...JSON.parse(line), worker: index }),
        );
        const exit = once(child, 'close').then(([code]) => code);
        rig.defer(() => (child.kill('SIGKILL'), exit));
        const call = (task: object) => (
          child.stdin.write(`${JSON.stringify({ id: ++calls, ...task })}\n`),
          calls
        );
        return { child, call, finish: () => (child.stdin.end(), exit) };
      });
      await until(() => events.length === 3, PATIENCE);
      const find = (event: string, id: number) => events.find((it) => it.event === event && it.id === id);
      const seen = (event: string, id: number) =>
        until(() => find(event, id), PATIENCE).then(() => find(event, id));
      return { events, workers, seen, find };
    }

    test('the caps and the token budgets hold, with one process killed and one lease lost', async () => {
      const { events, workers, seen, find } = await startThree();
      const [steady, killed, stopped] = workers as [
        (typeof workers)[0],
        (typeof workers)[0],
        (typeof workers)[0],
      ];
      const doomed = [killed.call({ tenant: 'a', cost: 10 }), stopped.call({ tenant: 'b', cost: 10 })];
      await Promise.all(doomed.map((id) => seen('start', id)));
      for (let round = 0; round < 10; round++) {
        for (const worker of workers) {
          for (const tenant of 'abc') worker.call({ tenant, cost: 15 + 5 * (round % 4), takes: 20 });
        }
      }
      await sleep(400);
      killed.child.kill('SIGKILL');
      stopped.child.kill('SIGSTOP');
      await sleep(50);
      const silencedAt = time();
      await sleep(limits.lease + 300);
      const resumedAt = time();
      stopped.child.kill('SIGCONT');
      await seen('rejected', doomed[1]!);
      expect(await Promise.all([steady.finish(), stopped.finish()])).toEqual([0, 0]);

      // A task of a process that was killed or stopped does no work from then on.
      const tasks = events
        .filter(({ event }) => event === 'start')
        .map((start) => {
          const endsAt = find('end', start.id)?.at ?? Infinity;
          return {
            ...start,
            endsAt: start.worker > 0 && start.at < resumedAt ? Math.min(endsAt, silencedAt) : endsAt,
          };
        });
      const mostAtOnce = (some: typeof tasks) =>
        Math.max(...some.map(({ at }) => some.filter((it) => it.at <= at && at < it.endsAt).length));
      const mostInWindow = (some: typeof tasks) => {
        const from = (at: number) => some.filter((it) => it.at >= at && it.at < at + limits.budget.interval);
        return Math.max(...some.map(({ at }) => sum(from(at).map(({ cost }) => cost))));
      };
      const ofTenants = [...'abc'].map((name) => tasks.filter(({ tenant }) => tenant === name));
      expect({
        atOnce: mostAtOnce(tasks),
        atOnceForATenant: Math.max(...ofTenants.map(mostAtOnce)),
        pastTheBudget: ofTenants.map(mostInWindow).filter((tokens) => tokens > limits.budget.limit),
        lostLease: [find('end', doomed[1]!).reason, find('rejected', doomed[1]!).error],
        finishedBySteady: events.filter(({ worker, event }) => worker === 0 && event === 'fulfilled').length,
      }).toEqual({
        atOnce: limits.sharedCap,
        atOnceForATenant: limits.tenantCap,
        pastTheBudget: [],
        lostLease: ['LeaseLostError', 'LeaseLostError'],
        finishedBySteady: 30,
      });
      await rig.idle(PATIENCE);
    });

    test('a tenant at its own cap delays no other, and a lower cost lets another process go', async () => {
      const { workers, seen, events } = await startThree({
        lease: HOUR,
        budget: { limit: 100, interval: HOUR },
      });
      for (const worker of workers)
        for (let call = 0; call < 10; call++) worker.call({ tenant: 'noisy', cost: 1 });
      await until(() => events.filter(({ event }) => event === 'start').length === 2, PATIENCE);
      await seen('start', workers[0]!.call({ tenant: 'quiet', cost: 90, trueCost: 10, takes: 200 }));
      await seen('fulfilled', workers[1]!.call({ tenant: 'quiet', cost: 90, takes: 0 }));
      expect(events.filter(({ event, tenant }) => event === 'start' && tenant === 'noisy')).toHaveLength(2);
    });
  });
});
