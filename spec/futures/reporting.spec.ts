// Jest keeps `unhandledRejection` to itself, so this watches the rejected promises that would cause one.
// process.spec.ts checks the event itself, in a real process.
import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import { CompletableFuture, ForkJoinPool, type ForkJoinTask, TaskGroup } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { pending, untilAborted } from './support.js';

const { completedFuture, failedFuture, supplyAsync } = CompletableFuture;
const unhandled = new Map<Promise<never>, unknown>();

beforeEach(() => {
  unhandled.clear();
  jest.spyOn(Promise, 'reject').mockImplementation((error) => {
    const promise = new Promise<never>((_resolve, reject) => reject(error));
    promise.catch(() => {});
    unhandled.set(promise, error);
    return Object.assign(promise, { catch: () => (unhandled.delete(promise), promise) });
  });
});
afterEach(() => void jest.restoreAllMocks());

const fail = () => {
  throw 'lost';
};
const failLater = () => flush(5).then(fail);
const invoke = (fn: (task: ForkJoinTask) => unknown, signal?: AbortSignal) =>
  track(new ForkJoinPool({ parallelism: 2 }).invoke(fn, { signal }));

const reported: Record<string, () => unknown> = {
  'a failed future': () => failedFuture('lost'),
  'the end of a chain, once': () => supplyAsync(fail).thenApply(String).copy(),
  'a failure whose state alone was read': () => failedFuture('lost').state,
  'an obtruded failure': () => completedFuture(1).obtrudeException('lost'),
  'a failure after resultNow threw for a pending future': () => {
    const future = pending();
    expect(() => future.resultNow()).toThrow('is pending');
    future.completeExceptionally('lost');
  },
  "a child's work that fails beside the future that it returned": () =>
    TaskGroup.run((group) => void group.spawn(() => (supplyAsync(fail), completedFuture(1)))),
  'a fork that fails after its forker has ended': () => invoke((task) => void task.fork(failLater)),
  'a fork that fails before its forker ends': () => invoke((task) => (task.fork(fail), flush(10))),
};

/** A stage whose own function cancels it, and returns something that fails. */
const selfCancelling = (make: (fn: () => unknown) => CompletableFuture<unknown>) => () => {
  const future = make(() => (future.cancel(), failLater()));
};

const silent: Record<string, () => unknown> = {
  'a success': () => completedFuture(1),
  'a cancellation': () => pending().cancel(),
  'a failure that a stage takes later': () => failedFuture('lost').exceptionally(String),
  'a failure that is read': () => failedFuture('lost').exceptionNow(),
  'a failure that getNow throws': () => expect(() => failedFuture('lost').getNow(1)).toThrow(),
  'a failure that is replaced': () => failedFuture('lost').obtrudeValue(1),
  'a failure whose dependent has left': () => {
    const source = pending();
    source.copy().cancel();
    source.completeExceptionally('lost');
  },
  'the result of a supplier that was cancelled meanwhile': selfCancelling(supplyAsync),
  'the result of a stage that was cancelled meanwhile': selfCancelling((fn) =>
    completedFuture().thenApplyAsync(fn),
  ),
  "a group's child, which run reports": () => track(TaskGroup.run((group) => void group.spawn(fail))),
  "a child's work that fails because its group aborted it": () =>
    track(
      TaskGroup.run((group) => {
        group.spawn(() => (supplyAsync(untilAborted).thenApply(String), pending()));
        group.spawn(failLater);
      }),
    ),
  'a fork that is joined before it fails': () => invoke((task) => task.fork(failLater).join()),
  'a fork that is joined, and caught': () => invoke((task) => task.fork(failLater).join().catch(String)),
  'a fork that is joined after it has failed': () =>
    invoke(async (task) => {
      const fork = task.fork(fail);
      await flush(10);
      await fork.join().catch(String);
    }),
  'a failed fork of a task that fails': () => invoke((task) => (task.fork(fail), failLater())),
};

test.each(Object.entries(reported))('reports %s', async (_name, play) => {
  play();
  await flush();
  expect([...unhandled.values()]).toEqual(['lost']);
});

test.each(Object.entries(silent))('does not report %s', async (_name, play) => {
  play();
  await flush();
  expect([...unhandled.values()]).toEqual([]);
});
