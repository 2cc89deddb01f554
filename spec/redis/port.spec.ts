// The port through which a limiter asks. The limiter's own specs cover what it makes of the answers.
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import { portOf, type SourceAsk } from '../../lib/core/source.js';
import { ClosedError, TimeoutError } from '../../lib/index.js';
import { LeaseLostError, RedisRateLimiter } from '../../lib/redis/index.js';
import { SET_COST } from '../../lib/redis/scripts.js';
import { track } from '../support/async.js';
import { flavors, isReady } from './support/clients.js';
import { describeRedis, failure, Rig, stall, until } from './support/rig.js';

const HOUR = 3_600_000;
const RATE = 'unpark:v1:rate:{api}';

const ask = (source: object, request?: Partial<SourceAsk>) =>
  portOf(source)!.ask({ weight: 1, signal: new AbortController().signal, onQueued() {}, ...request });

async function started(source: object, request?: Partial<SourceAsk>) {
  const grant = await ask(source, request);
  grant.start();
  return grant;
}

describeRedis('the port for a limiter', () => {
  const rig = new Rig();

  describe.each([
    ['permits', (options?: object) => rig.semaphore(1, options)],
    ['rate', (options?: object) => rig.rate({ limit: 1, interval: HOUR, ...options })],
  ])('%s', (kind, make) => {
    test('it says what it is', async () => {
      const port = portOf(await make())!;
      expect(port).toMatchObject({ kind, isLocal: false });
      expect(port.acquire).toBe(kind === 'rate' ? RedisRateLimiter.prototype.acquire : undefined);
    });

    test('only a call that Redis tells to wait is reported as queued, and once', async () => {
      const source = await make({ lease: 1000 });
      const [free, busy] = [jest.fn(), jest.fn()];
      const [first, second] = [ask(source, { onQueued: free }), ask(source, { onQueued: busy })];
      expect(busy).not.toHaveBeenCalled();
      await rig.subscribed(1);
      const place = (await rig.members()).find((member) => member.startsWith('wait:'))!;
      // Losing its place makes it queue a second time.
      await rig.admin.zrem((await rig.keys())[0]!, place, place.slice('wait:'.length));
      await rig.queued(1);
      (await first).release();
      (await second).release();
      expect({ free: free.mock.calls.length, busy: busy.mock.calls.length }).toEqual({ free: 0, busy: 1 });
      await rig.idle();
    });

    test('onQueued may withdraw the call', async () => {
      const source = await make();
      const grant = await ask(source);
      const stop = new AbortController();
      expect(await failure(ask(source, { signal: stop.signal, onQueued: () => stop.abort('full') }))).toBe(
        'full',
      );
      expect(source.queueLength).toBe(0);
      grant.release();
      await rig.idle();
    });

    test('"now or never", a bad request and a closed object reject, and take nothing', async () => {
      const source = await make();
      const grant = await ask(source, { timeout: 0 });
      const onQueued = jest.fn();
      expect(await failure(ask(source, { timeout: 0, onQueued }))).toBeInstanceOf(TimeoutError);
      expect(onQueued).not.toHaveBeenCalled();
      expect(await failure(ask(source, { weight: 2 }))).toBeInstanceOf(RangeError);
      expect(await failure(ask(source, { key: null }))).toBeInstanceOf(TypeError);
      grant.release();
      await source.close();
      expect(await failure(ask(source))).toBeInstanceOf(ClosedError);
      expect(await rig.keys()).toEqual([]);
    });

    test('a key is the key of the public methods, and the signal does not end a grant', async () => {
      const source = await make();
      const stop = new AbortController();
      await ask(source, { key: 7, signal: stop.signal });
      stop.abort();
      expect(await source.tryAcquire({ key: '7' })).toBeFalsy();
      expect(await source.tryAcquire()).toBeTruthy();
    });

    test('a lost lease is reported once, also to a listener that comes later', async () => {
      const source = await make({ lease: 1000 });
      const [early, late] = [await ask(source, { key: 1 }), await ask(source, { key: 2 })];
      const [onEarly, onLate] = [jest.fn(), jest.fn()];
      early.onLost!(onEarly);
      await rig.admin.flushall();
      await until(() => onEarly.mock.calls.length > 0);
      await source.close();
      late.onLost!(onLate);
      early.release();
      await source.close();
      for (const listener of [onEarly, onLate])
        expect(listener.mock.calls).toEqual([[expect.any(LeaseLostError)]]);
    });

    test('a lease that expired in a stall is reported before any timer has run', async () => {
      const source = await make({ lease: 600 });
      const [releasing, listening] = await Promise.all([ask(source, { key: 1 }), ask(source, { key: 2 })]);
      const onLost = jest.fn();
      releasing.onLost!(onLost);
      stall(600);
      releasing.release();
      listening.onLost!(onLost);
      expect(onLost).toHaveBeenCalledTimes(2);
    });
  });

  test("permits ignore the semaphore's defaults, start and setCost", async () => {
    const semaphore = await rig.semaphore(1, { defaults: { timeout: 0 } });
    const grant = await started(semaphore);
    grant.setCost(0);
    const waiting = track(ask(semaphore));
    await rig.queued(1);
    expect(waiting.state).toBe('pending');
    grant.release();
    await until(() => waiting.state === 'fulfilled');
  });

  test('room in a rate does not age until it is started, and then cannot be given back', async () => {
    const interval = 150;
    const [rate, other] = [
      await rig.rate({ limit: 1, interval, lease: 800 }),
      await rig.rate({ limit: 1, interval }),
    ];
    const grant = await ask(rate);
    const next = other.run(() => performance.now());
    await delay(1000);
    const startedAt = performance.now();
    grant.start();
    grant.release();
    expect((await next) - startedAt).toBeGreaterThanOrEqual(interval);
  });
});

for (const flavor of flavors) {
  describeRedis(`setCost, on ${flavor.name}`, () => {
    const rig = new Rig(flavor);
    const options = { limit: 100, interval: HOUR };
    const used = async () => 0 - Number(await rig.admin.zscore(RATE, 'used'));
    const counts = (cost: number) => until(async () => (await used()) === cost);
    const lastEnd = async () => Number((await rig.admin.zrange(RATE, '-1', '-1', 'WITHSCORES'))[1]);

    test('a lower cost wakes the waiters of another client, as many as fit', async () => {
      const [rate, other] = [await rig.rate(options), await rig.rate(options)];
      const grant = await started(rate, { weight: 100 });
      // The first renewal, which would find a grant too, comes after this timeout.
      const waits = [40, 35].map((weight) => other.acquire({ weight, timeout: 2400 }));
      const last = track(other.acquire());
      await rig.queued(3);
      grant.setCost(25);
      await Promise.all(waits);
      expect({ used: await used(), last: last.state }).toEqual({ used: 100, last: 'pending' });
    });

    test('a cost above the limit holds later calls back until it has left the window', async () => {
      const interval = 400;
      const rate = await rig.rate({ limit: 100, interval });
      const grant = await started(rate);
      const startedAt = performance.now();
      grant.setCost(Number.MAX_SAFE_INTEGER);
      await delay(5);
      await rate.acquire({ weight: 3 });
      expect(performance.now() - startedAt).toBeGreaterThanOrEqual(interval);
      await rig.idle();
    });

    test('the grant still counts from its start, and the last of many changes stays', async () => {
      const rate = await rig.rate(options);
      const grant = await started(rate, { weight: 10 });
      await until(async () => (await rig.admin.pttl(RATE)) <= HOUR + 1);
      const end = await lastEnd();
      for (let cost = 0; cost < 30; cost++) {
        grant.setCost(cost % 3);
        if (cost % 2) await delay(0);
      }
      grant.setCost(7);
      await rate.close();
      expect({ used: await used(), end: await lastEnd(), members: await rig.admin.zcard(RATE) }).toEqual({
        used: 7,
        end,
        members: 2,
      });
    });

    test('right after the start, it counts for one interval and not for the lease too', async () => {
      const rate = await rig.rate(options);
      (await started(rate, { weight: 0 })).setCost(60);
      await rate.close();
      expect(await used()).toBe(60);
      expect(await rig.admin.pttl(RATE)).toBeLessThanOrEqual(HOUR + 1);
    });

    test('it does nothing before the start, after the window, or with a bad cost', async () => {
      const [rate, brief] = [
        await rig.rate(options),
        await rig.rate({ limit: 1, interval: 1, prefix: 'brief' }),
      ];
      (await ask(rate, { weight: 2 })).setCost(50);
      const grant = await started(rate, { weight: 3 });
      for (const cost of [-1, 0.5, NaN, Infinity]) grant.setCost(cost);
      const passed = await started(brief);
      await until(async () => (await rig.keys()).length === 1);
      passed.setCost(5);
      await Promise.all([rate.close(), brief.close()]);
      expect({ used: await used(), keys: await rig.keys() }).toEqual({ used: 5, keys: [RATE] });
    });

    test('a change whose reply was lost counts once, and changes made while offline arrive', async () => {
      const relay = await rig.relay();
      const client = await rig.client(relay.port, { enableOfflineQueue: false, disableOfflineQueue: true });
      const rate = rig.closing(new RedisRateLimiter(client, 'api', options));
      const grant = await started(rate, { weight: 10 });
      grant.setCost(20);
      await counts(20);
      // Its answer comes after all earlier ones.
      await rate.pauseFor(0, { key: 'other' });
      relay.losingReply = true;
      grant.setCost(30);
      await until(() => !relay.losingReply && isReady(client));
      await counts(30);
      relay.partition();
      await until(() => !isReady(client));
      for (const cost of [40, 50, 60]) {
        grant.setCost(cost);
        await delay(30);
      }
      relay.heal();
      await counts(60);
      await delay(150);
      expect({ used: await used(), members: await rig.admin.zcard(RATE) }).toEqual({ used: 60, members: 2 });
    });

    test('a backdated grant counts its last cost for the rest of its interval, whoever waits', async () => {
      const rate = await rig.rate(options);
      const grant = portOf(rate)!.backdate!(HOUR / 2, undefined);
      grant.setCost(500);
      await counts(500);
      expect(Math.abs((await rig.admin.pttl(RATE)) - HOUR / 2)).toBeLessThan(30_000);
      const waiting = rate.acquire({ weight: 60, timeout: 2400 });
      await rig.queued(1);
      portOf(rate)!.backdate!(0, undefined).setCost(5);
      portOf(rate)!.backdate!(HOUR, undefined).setCost(1000);
      await counts(505);
      grant.setCost(35);
      await waiting;
      expect(await used()).toBe(100);
    });

    test('a backdated grant has the key of its task, and leaves no key behind', async () => {
      const rate = await rig.rate({ limit: 10, interval: 500 });
      expect(() => portOf(rate)!.backdate!(0, null)).toThrow('key must be');
      portOf(rate)!.backdate!(0, 7).setCost(10);
      await until(async () => (await rig.keys()).includes('unpark:v1:rate:{api%key:7}'));
      await rig.idle();
    });

    test.each([[[1, 2, 1, 2]], [[2, 1]], [[1, 1, 2]]])(
      'the later change of a backdated grant stays when they arrive as %j',
      async (order) => {
        const ticket = (serial: number) => `c:${serial}:${10 * serial}:100:${HOUR}`;
        for (const serial of order) {
          const replaced = serial === 2 ? [ticket(1)] : [];
          await rig.admin.eval(SET_COST, 1, RATE, ticket(serial), ticket(0), HOUR, ...replaced);
        }
        expect(await used()).toBe(20);
      },
    );

    test('a full server still takes a change', async () => {
      const grant = await started(await rig.rate(options), { weight: 10 });
      rig.defer(() => rig.admin.config('SET', 'maxmemory', 0));
      await rig.admin.config('SET', 'maxmemory', 1);
      grant.setCost(90);
      await counts(90);
    });
  });
}
