import { inspect } from 'node:util';
import { expect, jest, test } from '@jest/globals';
import { AbortController as PolyfillController } from 'abort-controller';
import { reactive } from 'vue';
import { BackendError, LeaseLostError, type RedisGuard, RedisKeyedMutex } from '../../lib/redis/index.js';
import { describeRedis, failure, Rig, until } from './support/rig.js';

type Run = (fn: (context: { signal: AbortSignal }) => unknown, options?: object) => Promise<unknown>;

describeRedis("under users' tools", () => {
  const rig = new Rig();

  /** Each has room for one, which `take` uses up if it can. */
  const forms: Record<string, () => Promise<{ run: Run; take: () => Promise<unknown> }>> = {
    async withLock() {
      const locks = await rig.locks();
      return { run: (fn, options) => locks.withLock('k', fn, options), take: () => locks.tryLock('k') };
    },
    async withPermit() {
      const semaphore = await rig.semaphore(1);
      return { run: (fn, options) => semaphore.withPermit(fn, options), take: () => semaphore.tryAcquire() };
    },
    async run() {
      const rate = await rig.rate({ limit: 1, interval: 3_600_000 });
      return { run: (fn, options) => rate.run(fn, options), take: () => rate.tryAcquire() };
    },
  };

  test.each(Object.entries(forms))(
    '%s skips a callback that was aborted after the grant',
    async (_name, make) => {
      const { run, take } = await make();
      const stop = new AbortController();
      // The wait stops listening at the grant.
      const remove = stop.signal.removeEventListener.bind(stop.signal);
      stop.signal.removeEventListener = (type, listener) => {
        remove(type, listener);
        stop.abort('too late');
      };
      const callback = jest.fn();
      expect(await failure(run(callback, { signal: stop.signal }))).toBe('too late');
      expect(callback).not.toHaveBeenCalled();
      expect(await take()).toBeTruthy();
    },
  );

  test.each(Object.entries(forms))(
    '%s gives a context whose spread keeps its signal',
    async (_name, make) => {
      const { run } = await make();
      const stop = new AbortController();
      const reason = await run(
        (context) => {
          const copy = { ...context };
          stop.abort('stop');
          return copy.signal.reason;
        },
        { signal: stop.signal },
      );
      expect(reason).toBe('stop');
    },
  );

  test.each(Object.entries(forms))(
    "%s takes a polyfill's signal, and times out with the caller's stack",
    async (_name, make) => {
      const { run, take } = await make();
      await take();
      const stop = new PolyfillController();
      const stopped = failure(run(() => {}, { signal: stop.signal }));
      stop.abort();
      expect((await stopped).name).toBe('AbortError');
      const plainCaller = () => run(() => {}, { timeout: 0 });
      expect((await failure(plainCaller())).stack).toContain('plainCaller');
      const asyncCaller = async () => void (await run(() => {}, { timeout: 5 }));
      expect((await failure(asyncCaller())).stack).toContain('asyncCaller');
    },
  );

  test('console.log and JSON.stringify show the state', async () => {
    const locks = await rig.locks({ name: 'accounts' });
    const guard = await locks.lock('k');
    void failure(locks.lock('k'));
    const shown = [locks, await rig.semaphore(2), await rig.rate({ limit: 3, interval: 40 }), guard];
    expect(shown.map((value) => inspect(value, { breakLength: Infinity }))).toEqual([
      "RedisKeyedMutex { name: 'accounts', queueLength: 1, isClosed: false }",
      "RedisSemaphore { name: 'pool', permits: 2, queueLength: 0, isClosed: false }",
      "RedisRateLimiter { name: 'api', limit: 3, interval: 40, queueLength: 0, isClosed: false }",
      `RedisGuard { released: false, fence: ${guard.fence}, lost: false }`,
    ]);
    expect(JSON.parse(JSON.stringify(shown))).toMatchObject([
      { queueLength: 1 },
      { permits: 2 },
      { limit: 3 },
      { fence: guard.fence },
    ]);
  });

  test("each class and a guard work inside Vue's reactive()", async () => {
    const state = reactive({
      locks: await rig.locks(),
      semaphore: await rig.semaphore(1),
      rate: await rig.rate({ limit: 1, interval: 1 }),
      guard: undefined as RedisGuard | undefined,
    });
    state.guard = await state.locks.lock('k');
    expect(state.guard.signal.aborted).toBe(false);
    await state.guard.release();
    expect(await state.semaphore.withPermit(() => state.rate.run(() => 'ran'))).toBe('ran');
    await rig.idle();
  });

  test("with two copies of the package, each knows the other's errors and waits for its locks", async () => {
    let other!: typeof import('../../lib/redis/index.js');
    await jest.isolateModulesAsync(async () => void (other = await import('../../lib/redis/index.js')));
    expect(other.LeaseLostError).not.toBe(LeaseLostError);
    expect(new other.LeaseLostError()).toBeInstanceOf(LeaseLostError);
    expect(new other.BackendError()).toBeInstanceOf(BackendError);
    expect(new other.BackendError()).not.toBeInstanceOf(LeaseLostError);
    const client = await rig.client();
    const [ours, theirs] = [
      rig.closing(new RedisKeyedMutex(client)),
      rig.closing(new other.RedisKeyedMutex(client)),
    ];
    const guard = await ours.lock('k');
    const waiting = theirs.withLock('k', ({ fence }) => fence);
    await until(async () => (await rig.subscribers()) === 1);
    await guard.release();
    expect(await waiting).toBeGreaterThan(guard.fence);
  });

  test('a timeout follows fake timers that leave performance.now real', async () => {
    const locks = await rig.locks();
    await (await rig.locks()).lock('k');
    jest.useFakeTimers({ doNotFake: ['performance', 'nextTick', 'setImmediate', 'queueMicrotask'] });
    try {
      const waiting = failure(locks.lock('k', { timeout: 400 }));
      jest.advanceTimersByTime(400);
      expect(locks.queueLength).toBe(0);
      expect((await waiting).name).toBe('TimeoutError');
      await locks.close();
    } finally {
      jest.useRealTimers();
    }
  });
});
