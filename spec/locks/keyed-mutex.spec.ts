import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { KeyedMutex } from '../../lib/locks/index.js';
import { flush, track } from '../support/async.js';

test('a newcomer waits for the waiter that a key was handed to, and the idle key is forgotten', async () => {
  const locks = new KeyedMutex();
  const a = await locks.lock('k');
  const b = locks.lock('k');
  a.release();
  const c = track(locks.lock('k'));
  await flush();
  expect([c.state, locks.queueLength, locks.tryLock('k')]).toEqual(['pending', 1, undefined]);
  (await b).release();
  await flush();
  c.value.release();
  expect([locks.size, locks.queueLength, locks.isLocked('k')]).toEqual([0, 0, false]);
});

test("a key's old line, reconsidered late, does not forget its new holder", () => {
  const locks = new KeyedMutex();
  const lineOf = (guard) => guard.owner;
  const first = locks.tryLock('k');
  const oldLine = lineOf(first);
  first.release();
  locks.tryLock('k');
  oldLine.reconsider();
  expect(locks.tryLock('k')).toBeUndefined();
});

test('keys compare as in a Map', () => {
  const locks = new KeyedMutex();
  const taken = [1, '1', NaN, NaN, 0, -0, null, {}, {}].map((key) => !!locks.tryLock(key));
  expect(taken).toEqual([true, true, true, false, true, false, true, true, true]);
});

test('maxWaiters counts each key by itself, and the error does not show the key', async () => {
  const locks = new KeyedMutex({ maxWaiters: 1 });
  const waits = ['secret', 'secret', 'b', 'b', 'secret'].map((key) => track(locks.lock(key)));
  await flush();
  expect(waits.map(({ state }) => state[0]).join('')).toBe('fpfpr');
  expect(waits[4].error.message).not.toContain('secret');
});

test('undefined is no key, and a string is no list of keys', async () => {
  const locks = new KeyedMutex();
  const message = 'key must be defined, got undefined';
  expect(() => locks.tryLock(undefined)).toThrow(message);
  expect(() => locks.isLocked(undefined)).toThrow(message);
  await expect(locks.lock(undefined)).rejects.toThrow(message);
  await expect(locks.withLock(undefined, () => {})).rejects.toThrow(message);
  await expect(locks.lockAll(['a', undefined])).rejects.toThrow(message);
  for (const keys of ['ab', null, {}, 1]) {
    await expect(locks.lockAll(keys as any)).rejects.toThrow(
      'keys must be an array or other iterable of keys',
    );
  }
  expect(locks.size).toBe(0);
});

describe('lockAll', () => {
  test('takes duplicates once, any iterable, and no keys at all', async () => {
    const locks = new KeyedMutex();
    const guard = await locks.lockAll(['a', 'b', 'a'].values());
    expect([locks.size, await locks.withLocks([], () => 'ran')]).toEqual([2, 'ran']);
    guard.release();
    expect(locks.size).toBe(0);
  });

  test('reserves its free keys while it waits, and frees them when it aborts', async () => {
    const locks = new KeyedMutex();
    await locks.lock('busy');
    const controller = new AbortController();
    track(locks.lockAll(['free', 'busy', 'spare'], { signal: controller.signal }));
    const behind = track(locks.lock('free'));
    expect([locks.tryLock('spare'), locks.isLocked('spare'), locks.queueLength]).toEqual([
      undefined,
      true,
      2,
    ]);
    controller.abort();
    expect([locks.isLocked('spare'), locks.size, locks.queueLength]).toEqual([false, 2, 0]);
    await flush();
    expect(behind.state).toBe('fulfilled');
  });

  test('that is refused leaves none of its keys behind', async () => {
    const locks = new KeyedMutex();
    await locks.lock('busy');
    await expect(locks.lockAll(['free', 'busy'], { timeout: 0 })).rejects.toThrow('Timed out');
    expect(locks.size).toBe(1);
  });

  test('agrees with a plain list on who holds, for any keys, priorities, aborts and releases', async () => {
    const request = fc.record({
      keys: fc.array(fc.integer({ min: 0, max: 3 }), { minLength: 1, maxLength: 3 }),
      priority: fc.constantFrom(0, 0, 1, -1),
    });
    const steps = fc.array(fc.oneof(request, fc.nat()), { maxLength: 30, size: 'max' });
    const property = fc.asyncProperty(steps, async (script) => {
      const locks = new KeyedMutex();
      let calls = [];
      const check = async () => {
        const blocked = new Set(calls.filter(({ holds }) => holds).flatMap(({ keys }) => keys));
        for (const call of calls.filter(({ holds }) => !holds).sort((a, b) => b.priority - a.priority)) {
          call.holds = !call.keys.some((key) => blocked.has(key));
          call.keys.forEach((key) => blocked.add(key));
        }
        await flush(2);
        const actual = [locks.size, locks.queueLength, calls.map(({ wait }) => wait.state === 'fulfilled')];
        const expected = [
          blocked.size,
          calls.filter(({ holds }) => !holds).length,
          calls.map(({ holds }) => holds),
        ];
        if (String(actual) !== String(expected)) expect(actual).toEqual(expected);
      };
      const end = (call) => {
        calls = calls.filter((other) => other !== call);
        if (call.holds) call.wait.value.release();
        else call.controller.abort('left');
        return check();
      };
      for (const step of script) {
        if (typeof step === 'number') {
          if (calls.length) await end(calls[step % calls.length]);
          continue;
        }
        const controller = new AbortController();
        const options = { priority: step.priority, signal: controller.signal };
        const wait = track(
          step.keys.length > 1 ? locks.lockAll(step.keys, options) : locks.lock(step.keys[0], options),
        );
        calls.push({ ...step, controller, wait });
        await check();
      }
      // With a deadlock there would be waiters and no holder.
      while (calls.length) await end(calls.find(({ holds }) => holds));
    });
    await fc.assert(property, { seed: 2, numRuns: 200 });
  });
});
