import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import {
  type CompletableFuture,
  IllegalStateError,
  Mutex,
  sleep,
  TaskGroup,
  TimeoutError,
} from '../../lib/index.js';
import { deferred, flush, listenerCount, track } from '../support/async.js';
import { outcome, untilAborted } from './support.js';

const boom = new Error('boom');

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** A group whose body goes on until `end` is called. */
async function open(options?: Parameters<typeof TaskGroup.run>[1]) {
  const body = deferred<string>();
  let group!: TaskGroup;
  const run = track(TaskGroup.run((given) => ((group = given), body.promise), options));
  expect(group).toBeUndefined();
  await flush();
  return { group, run, end: () => (body.resolve('value'), flush()) };
}

test('run waits for children and grandchildren that nobody awaits, and then refuses more', async () => {
  const { group, run, end } = await open({ name: 'import' });
  group.spawn(() => sleep(10).then(() => void group.spawn(() => sleep(10))));
  await end();
  await jest.advanceTimersByTimeAsync(19);
  expect(run.state).toBe('pending');
  await jest.advanceTimersByTimeAsync(1);
  await flush();
  expect([run.value, group.signal.aborted]).toEqual(['value', false]);
  expect(() => group.spawn(() => 1)).toThrow(IllegalStateError);
  expect(() => group.spawn(() => 1)).toThrow('TaskGroup "import" has ended');
});

test('the first failure wins though it is caught, aborts the others, and waits for their clean-up', async () => {
  const { group, run, end } = await open();
  const cleanUp = deferred();
  let seen: unknown;
  group.spawn((context) => untilAborted(context).catch((reason) => ((seen = reason), cleanUp.promise)));
  await group.spawn(() => Promise.reject(boom)).catch(() => {});
  await end();
  expect([seen, group.signal.reason, run.state]).toEqual([boom, boom, 'pending']);
  cleanUp.reject(new Error('second'));
  await flush();
  expect(run.error).toBe(boom);
});

test.each([boom, undefined])('a body that throws %s aborts its children', async (error) => {
  let child!: CompletableFuture<never>;
  const run = track(
    TaskGroup.run(async (group) => {
      child = group.spawn(untilAborted);
      await flush(10);
      throw error;
    }),
  );
  await flush();
  expect([run, child.state]).toEqual([{ state: 'rejected', error }, 'rejected']);
});

test('cancelling a child aborts it alone, and the group still waits for it to stop', async () => {
  const { group, run, end } = await open();
  const stopped = deferred();
  const child = group.spawn((context) => untilAborted(context).finally(() => stopped.promise));
  const follower = group.spawn(() => child);
  await flush();
  child.cancel();
  await end();
  expect([follower.state, group.signal.aborted, run.state]).toEqual(['cancelled', false, 'pending']);
  stopped.resolve();
  await flush();
  expect(run.value).toBe('value');
});

test("a child's cancelled wait for a lock is a failure, so that lost work is not a success", async () => {
  const { group, run, end } = await open();
  const mutex = new Mutex();
  mutex.tryLock();
  group.spawn(() => mutex.lock());
  await flush();
  mutex.cancelWaiters();
  await end();
  expect(run.error.name).toBe('CancellationError');
});

test("a child's own timeout fails the group", async () => {
  const { group, run, end } = await open();
  group.spawn(untilAborted).orTimeout(5);
  await jest.advanceTimersByTimeAsync(5);
  await end();
  expect(run.error).toBeInstanceOf(TimeoutError);
});

test("under concurrency children start in order, within the cap, in their spawner's context", async () => {
  const { group, run, end } = await open({ concurrency: 2 });
  const storage = new AsyncLocalStorage<number>();
  const started: unknown[] = [];
  const children = [0, 1, 2, 3, 4].map((id) =>
    storage.run(id, () => group.spawn(() => (started.push(storage.getStore()), sleep(10)))),
  );
  await end();
  children[0]!.cancel();
  children[2]!.cancel();
  await flush();
  expect(started).toEqual([0, 1]);
  await jest.advanceTimersByTimeAsync(20);
  await flush();
  expect([started, run.value]).toEqual([[0, 1, 3, 4], 'value']);
});

test('after a failure neither a queued child nor a new one starts', async () => {
  const { group, run, end } = await open({ concurrency: 1 });
  const never = jest.fn();
  group.spawn(() => Promise.reject(boom));
  const queued = group.spawn(never);
  await flush();
  const late = group.spawn(never);
  await end();
  expect(never).not.toHaveBeenCalled();
  expect([outcome(queued), outcome(late), run.error]).toEqual([['rejected', boom], ['rejected', boom], boom]);
});

test('the timeout covers the whole run', async () => {
  const { group, run, end } = await open({ timeout: 100 });
  group.spawn(untilAborted);
  await end();
  await jest.advanceTimersByTimeAsync(99);
  expect(group.signal.aborted).toBe(false);
  await jest.advanceTimersByTimeAsync(1);
  await flush();
  expect(run.error.message).toBe('Timed out after 100 ms waiting for TaskGroup');
});

test("the caller's signal aborts 100 children through one listener", async () => {
  const controller = new AbortController();
  const { group, run, end } = await open({ signal: controller.signal });
  for (let i = 0; i < 100; i++) group.spawn(untilAborted);
  await flush();
  expect(listenerCount(group.signal)).toBe(1);
  controller.abort(boom);
  await end();
  expect(run.error).toBe(boom);
});

test('a run that succeeds leaves no timer or listener', async () => {
  const { signal } = new AbortController();
  const { group, run, end } = await open({ signal, timeout: 3_600_000 });
  group.spawn((context) => context.signal.aborted);
  await end();
  expect([run.value, jest.getTimerCount(), listenerCount(signal), listenerCount(group.signal)]).toEqual([
    'value',
    0,
    0,
    0,
  ]);
});

test.each<[object, string]>([
  [{ signal: AbortSignal.abort(boom) }, 'boom'],
  [{ timeout: 0 }, 'Timed out after 0 ms'],
  [{ timeout: '5' }, 'timeout must be a number, got "5"'],
  [{ concurrency: 0, timeout: 5 }, 'concurrency must be at least 1, got 0'],
  [{ concurrency: -1 }, 'concurrency must be at least 1, got -1'],
  [{ concurrency: NaN }, 'concurrency must be at least 1, got NaN'],
])('options %j reject before the body runs', async (options, message) => {
  const body = jest.fn();
  await expect(TaskGroup.run(body, options)).rejects.toThrow(message);
  expect([body.mock.calls, jest.getTimerCount()]).toEqual([[], 0]);
});

test('new, which only TypeScript forbids, points to run', () => {
  expect(() => Reflect.construct(TaskGroup, [])).toThrow(/made by TaskGroup\.run/);
});
