import { describe, expect, jest, test } from '@jest/globals';
import fc from 'fast-check';
import {
  BackendError,
  LeaseLostError,
  RedisKeyedMutex,
  RedisRateLimiter,
  RedisSemaphore,
} from '../../lib/redis/index.js';
import type { Operation } from '../../lib/redis/operations.js';
import * as scripts from '../../lib/redis/scripts.js';
import { track } from '../support/async.js';
import { flavors, ioredis, isReady } from './support/clients.js';
import { OneNodeCluster } from './support/deployments.js';
import { describeRedis, failure, Rig, until } from './support/rig.js';

const HOUR = 3_600_000;
const LOCKS = 'unpark:v1:lock:{unpark}:';
const numbers = (count: number) => Array.from({ length: count }, (_, index) => index);
const releaseAll = (guards: { release(): Promise<void> }[]) =>
  Promise.all(guards.map((guard) => guard.release()));

/** Sends enough that the calls which follow in this turn share a script. */
const makeBusy = (locks: RedisKeyedMutex) =>
  Promise.all(['busy 1', 'busy 2'].map((key) => locks.tryLock(key)));

async function scriptsDuring(rig: Rig, action: () => Promise<unknown>) {
  const before = await rig.scriptCalls();
  await action();
  return (await rig.scriptCalls()) - before;
}

for (const flavor of flavors) {
  describeRedis(`batches, on ${flavor.name}`, () => {
    const rig = new Rig(flavor);

    test("one turn's calls on locks, permits and rates share a few scripts", async () => {
      const client = await rig.client();
      const locks = rig.closing(new RedisKeyedMutex(client));
      const semaphore = rig.closing(new RedisSemaphore(client, 'pool', 1));
      const rate = rig.closing(new RedisRateLimiter(client, 'api', { limit: 1, interval: HOUR }));
      const count = await scriptsDuring(rig, async () => {
        await Promise.all(
          numbers(100).flatMap((key) => [
            locks.withLock(key, () => {}),
            semaphore.withPermit(() => {}, { key }),
            rate.acquire({ key }),
          ]),
        );
        await rate.close();
      });
      // They are 600 calls. How the answers fall into turns depends on the machine.
      expect(count).toBeLessThan(40);
      expect(await rig.keys()).toHaveLength(100);
    });

    test('releases that nobody awaits are sent before the client quits', async () => {
      const client = await flavor.connect(rig.deployment.port);
      const locks = rig.closing(new RedisKeyedMutex(client, { lease: HOUR }));
      await locks.withLock('loads the scripts', () => {});
      const guards = await Promise.all(numbers(10).map((key) => locks.lock(key)));
      for (const guard of guards) void guard.release();
      await client.quit();
      expect(await rig.keys()).toEqual([]);
    });

    test('calls keep their order, and a key that is taken twice in one script gets a higher fence', async () => {
      const locks = await rig.locks();
      const first = await locks.lock('k');
      void makeBusy(locks);
      const early = locks.tryLock('k');
      void first.release();
      const entered: number[] = [];
      const fences = await Promise.all(
        numbers(60).map((index) => locks.withLock('k', ({ fence }) => (entered.push(index), fence))),
      );
      expect({ early: await early, entered }).toEqual({ early: undefined, entered: numbers(60) });
      expect(fences.filter((fence, index) => fence <= (fences[index - 1] ?? first.fence))).toEqual([]);
    });

    test.each([0, 5])(
      'a wrong type at position %d, an abort and a timeout touch no other call',
      async (position) => {
        const locks = await rig.locks();
        await (await rig.locks()).lock('held');
        await rig.admin.set(LOCKS + position, 'not ours');
        const stop = new AbortController();
        void makeBusy(locks);
        const calls = numbers(10).map((key) => locks.lock(key));
        const others = [
          locks.lock('stopped', { signal: stop.signal }),
          locks.lock('held', { timeout: 0 }),
          locks.lock(NaN),
          ...calls.splice(position, 1),
        ].map(failure);
        stop.abort('stop');
        const [guards, [stopped, timedOut, badKey, wrongType]] = await Promise.all([
          Promise.all(calls),
          Promise.all(others),
        ]);
        expect({
          stopped,
          timedOut: timedOut.name,
          badKey: badKey.name,
          wrongType: wrongType.cause.message,
        }).toEqual({
          stopped: 'stop',
          timedOut: 'TimeoutError',
          badKey: 'TypeError',
          wrongType: expect.stringContaining('WRONGTYPE'),
        });
        await releaseAll(guards);
        expect(guards.filter(({ signal }) => signal.aborted)).toEqual([]);
        expect((await rig.keys()).sort()).toEqual(
          [position, 'busy 1', 'busy 2', 'held'].map((key) => LOCKS + key),
        );
      },
    );

    test('a key that the ACL forbids fails its own call only', async () => {
      await rig.admin.call('ACL', 'SETUSER', 'app', 'on', '>secret', '~unpark:*', '&*', '+@all');
      const client = await rig.client(undefined, { username: 'app', password: 'secret' });
      const locks = rig.closing(new RedisKeyedMutex(client));
      const forbidden = rig.closing(new RedisKeyedMutex(client, { prefix: 'other', lease: 200 }));
      void makeBusy(locks);
      const [, error] = await Promise.all([locks.lock('a'), failure(forbidden.lock('b')), locks.lock('c')]);
      expect(error).toMatchObject({ name: 'BackendError', message: expect.stringContaining('NOPERM') });
    });

    test('only the holder whose key is gone hears of it from a batch of releases', async () => {
      const locks = await rig.locks();
      const guards = await Promise.all(numbers(10).map((key) => locks.lock(key)));
      await rig.admin.del(`${LOCKS}6`);
      await releaseAll(guards);
      expect(numbers(10).filter((key) => guards[key]!.signal.reason instanceof LeaseLostError)).toEqual([6]);
    });

    test('a batch whose reply was lost leaves no ghost, and reports no false loss', async () => {
      const relay = await rig.relay();
      const client = await rig.client(relay.port);
      const locks = rig.closing(new RedisKeyedMutex(client, { lease: 60_000 }));
      const guards = await Promise.all(numbers(20).map((key) => locks.lock(key)));
      relay.losingReply = true;
      const released = releaseAll(guards);
      const calls = numbers(20).map((key) => track(locks.withLock(key, () => {})));
      await released;
      await until(() => calls.every(({ state }) => state !== 'pending') && isReady(client));
      expect(guards.filter(({ signal }) => signal.aborted)).toEqual([]);
      // ioredis sends the batch again, and redis reports the failure.
      const failures = calls.flatMap(({ error }) => error ?? []);
      expect(failures.filter((error) => flavor === ioredis || !(error instanceof BackendError))).toEqual([]);
      await rig.idle();
    });

    test('a full server refuses the new holds of a batch, and takes its releases', async () => {
      const locks = await rig.locks();
      const guards = await Promise.all(numbers(10).map((key) => locks.lock(key)));
      rig.defer(() => rig.admin.config('SET', 'maxmemory', 0));
      await rig.admin.config('SET', 'maxmemory', 1);
      const outcomes = await Promise.all(
        guards.map((guard, key) => Promise.all([guard.release(), failure(locks.lock(key))])),
      );
      for (const [, error] of outcomes) expect(error.message).toContain('OOM');
      expect(guards.filter(({ signal }) => signal.aborted)).toEqual([]);
      expect(await rig.keys()).toEqual([]);
    });

    test('flushed scripts are loaded again for a batch', async () => {
      const locks = await rig.locks();
      const guards = await Promise.all(numbers(10).map((key) => locks.lock(key)));
      await rig.admin.script('FLUSH');
      await releaseAll(guards);
      expect(await rig.keys()).toEqual([]);
    });
  });
}

describeRedis('a server that refuses mixed slots to a plain client', () => {
  const rig = new Rig(ioredis, new OneNodeCluster());
  const refusals = async () =>
    Number(/CROSSSLOT:count=(\d+)/.exec(await rig.admin.info('errorstats'))?.[1] ?? 0);

  test.each(flavors)('fails no call, and from then on gets batches of one slot: $name', async (flavor) => {
    const client = await rig.client(undefined, undefined, flavor);
    const locks = rig.closing(new RedisKeyedMutex(client));
    const semaphore = rig.closing(new RedisSemaphore(client, 'pool', 1));
    const useTenants = () => Promise.all(numbers(30).map((key) => semaphore.withPermit(() => key, { key })));
    const before = await refusals();
    expect(await useTenants()).toEqual(numbers(30));
    const learned = await refusals();
    expect(learned).toBeGreaterThan(before);
    expect(await useTenants()).toEqual(numbers(30));
    expect(
      await scriptsDuring(rig, () => Promise.all(numbers(50).map((key) => locks.lock(key)))),
    ).toBeLessThan(10);
    expect(await refusals()).toBe(learned);
  });

  test('a burst of lone calls that finds its script flushed sends that script only a few times', async () => {
    const semaphore = await rig.semaphore(1);
    const acquireAll = (keys: number[]) => Promise.all(keys.map((key) => semaphore.acquire({ key })));
    await acquireAll([-1, -2, -3, -4]);
    await rig.admin.script('FLUSH');
    await rig.admin.config('RESETSTAT');
    await acquireAll(numbers(500));
    const sentWhole = Number(/cmdstat_eval:calls=(\d+)/.exec(await rig.admin.info('commandstats'))![1]);
    expect(sentWhole).toBeLessThan(250);
  });
});

describeRedis('batches', () => {
  const rig = new Rig();

  test('a lone call is handed to the client before it returns, and so are the withdrawals of close', async () => {
    const client = await rig.client();
    const locks = new RedisKeyedMutex(client);
    const guard = await locks.lock('k');
    void guard.release();
    expect(await client.keys('*')).toEqual([]);

    await (await rig.locks()).lock('k');
    for (const _ of numbers(10)) track(locks.lock('k'));
    await rig.queued(10);
    void locks.close();
    expect(await client.zcard(`${LOCKS}k`)).toBe(2);
  });

  test('under fake timers, a batch is sent when the connection is idle', async () => {
    const locks = await rig.locks();
    jest.useFakeTimers();
    try {
      expect(await Promise.all(numbers(10).map((key) => locks.withLock(key, () => key)))).toEqual(
        numbers(10),
      );
    } finally {
      jest.useRealTimers();
    }
  });

  test('a client that throws fails the calls of that batch', async () => {
    const client = await rig.client();
    const locks = rig.closing(new RedisKeyedMutex(client));
    const busy = makeBusy(locks);
    const calls = numbers(3).map((key) => failure(locks.lock(key)));
    jest.spyOn(client, 'eval').mockImplementationOnce(() => {
      throw new Error('broken');
    });
    expect((await Promise.all(calls)).map(({ cause }) => cause.message)).toEqual(Array(3).fill('broken'));
    await busy;
  });

  test('no script has more than 150 new calls, and one long sweep does not hold up the calls behind it', async () => {
    const client = await rig.client();
    const rate = rig.closing(new RedisRateLimiter(client, 'api', { limit: 5000, interval: HOUR }));
    const expired = numbers(4999).flatMap((serial) => [1e15, `gone:${serial}:1:5000:${HOUR}`]);
    const live = [(Date.now() + HOUR) * 1000, `live:0:1:5000:${HOUR}`];
    await rig.admin.zadd('unpark:v1:rate:{api%key:5}', -5000, 'used', ...live, ...expired);
    const sent = jest.spyOn(client, 'sendCommand');
    const granted: number[] = [];
    await Promise.all(
      numbers(2000).map((key) => rate.run(() => granted.push(key), { key, weight: 4999, timeout: 30_000 })),
    );
    expect(granted.indexOf(6)).toBeLessThan(granted.indexOf(5));
    expect(Math.max(...sent.mock.calls.map(([command]: any) => Number(command.args[1])))).toBe(150);
  });

  describe.each([
    ['locks', 1, 0],
    ['a semaphore', 4, 0],
    ['a rate', 4, 2 * HOUR],
  ])('on %s', (_kind, limit, interval) => {
    type Call = { operation: Operation; keys: string[]; args: string[] };

    const runAlone = (side: string, { operation, keys, args }: Call) =>
      rig.admin.eval(scripts[operation], keys.length, ...keys.map((key) => side + key), ...args);

    function runBatch(side: string, calls: Call[]) {
      const keys = calls.flatMap((call) => call.keys.map((key) => side + key));
      const list = calls.flatMap(({ operation, keys, args }) => [
        operation,
        keys.length,
        args.length,
        ...args,
      ]);
      return rig.admin.eval(scripts.BATCH, keys.length, ...keys, JSON.stringify(list), '1') as Promise<
        unknown[]
      >;
    }

    /** A reply without its times. */
    const outcomeOf = (reply: unknown): unknown =>
      Array.isArray(reply) ? reply.slice(1).map(outcomeOf) : Number(reply) > 1e15 ? 'fence' : reply;

    async function queueOf(key: string) {
      const members = await rig.admin.zrange(key, '0', '-1');
      const waiting = members.filter((member) => member.startsWith('wait:'));
      const tickets = members.filter((member) => member.startsWith('c:')).sort();
      const admitted = tickets.filter((ticket) => !waiting.includes(`wait:${ticket}`));
      return { used: 0 - Number(await rig.admin.zscore(key, 'used')), waiting, admitted };
    }

    const step = fc.record({
      action: fc.constantFrom('wait', 'wait', 'try', 'RENEW', 'KEEP', 'LEAVE', 'LEAVE', 'SPEND', 'SET_COST'),
      keys: fc.constantFrom(['a'], ['b'], limit === 1 ? ['a', 'b'] : ['a']),
      weight: fc.integer({ min: limit === 1 ? 1 : 0, max: limit }),
      pick: fc.nat(),
    });

    /** Batches of calls. As in a client, a call refers only to a ticket that an earlier batch has requested. */
    const programs = fc
      .sample(fc.array(fc.array(step, { minLength: 2, maxLength: 8 }), { minLength: 6, maxLength: 6 }), {
        seed: 24,
        numRuns: 6,
      })
      .map((batches) => {
        const known: Call[] = [];
        let serial = 0;
        return batches.map((steps) => {
          const calls = steps.map(({ action, keys, weight, pick }): Call => {
            const ticket = `c:${serial++}:${weight}:${limit}:${interval}`;
            const earlier = known[pick % known.length];
            if (!earlier || action === 'wait') return { operation: 'JOIN', keys, args: [ticket, `${HOUR}`] };
            if (action === 'try') return { operation: 'JOIN', keys, args: [ticket, `${HOUR}`, '0'] };
            const old = earlier.args[0]!;
            if (action === 'RENEW') return { operation: action, keys: earlier.keys, args: [`${HOUR}`, old] };
            if (action === 'KEEP')
              return { operation: action, keys: earlier.keys.slice(0, 1), args: [old, `${HOUR}`] };
            // Only a ticket that does not wait is known to have been granted, or else to be gone.
            const isGrant = interval > 0 && earlier.args[2] === '0';
            if (action === 'LEAVE' || !isGrant)
              return { operation: 'LEAVE', keys: earlier.keys, args: [old] };
            return {
              operation: action,
              keys: earlier.keys,
              args: action === 'SPEND' ? [old] : [ticket, '', '0', old],
            };
          });
          known.push(...calls.filter(({ operation }) => operation === 'JOIN'));
          return calls;
        });
      });

    test('a batch answers and leaves what its calls would one by one', async () => {
      for (const batches of programs) {
        for (const calls of batches) {
          const alone = await Promise.all(calls.map((call) => runAlone('alone:', call)));
          expect((await runBatch('batch:', calls)).map(outcomeOf)).toEqual(alone.map(outcomeOf));
          for (const key of ['a', 'b'])
            expect(await queueOf(`batch:${key}`)).toEqual(await queueOf(`alone:${key}`));
        }
        await rig.admin.flushall();
      }
    });

    test('a batch that runs twice counts each ticket once', async () => {
      for (const batches of programs) {
        for (const calls of batches) {
          await runBatch('', calls);
          expect(await runBatch('', calls)).not.toContain(null);
          for (const key of ['a', 'b']) {
            const { used, admitted } = await queueOf(key);
            expect(used).toBe(admitted.reduce((sum, ticket) => sum + Number(ticket.split(':')[2]), 0));
            if (interval === 0) expect(used).toBeLessThanOrEqual(limit);
          }
        }
        await rig.admin.flushall();
      }
    });
  });
});
