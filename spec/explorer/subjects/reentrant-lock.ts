import type { Condition, ReentrantLock } from '../../../lib/index.js';
import {
  aborting,
  cancelWaiters,
  casts,
  finish,
  hold,
  plain,
  type Setup,
  step,
  subject,
  timed,
} from '../engine/scenario.js';
import type { Task } from '../engine/world.js';
import type { ConditionModel } from '../models/locks.js';
import { ReentrantModel } from '../models/reentrant.js';

type S = ReentrantLock | ReentrantModel;

const setup: Setup<S> = {
  real: ({ ReentrantLock }) => new ReentrantLock(),
  model: (world) => new ReentrantModel(world),
  state: ({ isLocked, queueLength }) => ({ isLocked, queueLength }),
  rescue: cancelWaiters,
};

const enter = hold<S>('withLock', (it, task) => it.withLock(task.bodyWithContext, task.options));
const outer = plain(enter, finish);

/** Asks from the async context of another task's callback, during that callback or after it. */
const within = (parent: number) =>
  plain<S>(
    step<S>(
      `withLock within ${'ABCD'[parent]}`,
      (it, task) => task.world.tasks[parent]!.inContext!(() => enter.run(it, task)),
      { holds: true, ready: (task) => task.world.tasks[parent]!.inContext !== undefined },
    ),
    finish,
  );

interface Monitor {
  lock: S;
  condition: Condition | ConditionModel;
}

const monitorOf = (lock: S): Monitor => ({ lock, condition: lock.newCondition() });
const monitorSetup: Setup<Monitor> = {
  real: (library) => monitorOf(setup.real(library)),
  model: (world) => monitorOf(setup.model(world)),
  state: ({ lock, condition }) => ({ ...setup.state(lock), waitingForSignal: condition.queueLength }),
  rescue: step('signalAll under the lock', ({ lock, condition }) =>
    lock.withLock(() => condition.signalAll()),
  ),
};

/** Takes the lock twice, and does one thing in the inner callback. */
function twoLevelsDeep(name: string, act: (condition: Monitor['condition'], task: Task) => unknown) {
  // The one call that is still pending is the `withLock`.
  const ready = (task: Task) => task.isInside && task.pendingCalls === 1;
  return plain<Monitor>(
    hold('withLock twice', ({ lock }, task) => lock.withLock(() => lock.withLock(task.bodyWithContext))),
    step(name, ({ condition }, task) => task.inContext!(() => act(condition, task)), { ready }),
    { ...finish, ready },
  );
}

const waiter = twoLevelsDeep('wait', (condition, task) => condition.wait(task.held, task.options));
const signaller = twoLevelsDeep('signal', (condition) => condition.signal());

export const reentrantLock = subject(
  'ReentrantLock',
  casts(setup, {
    'abort, timeout and cancelWaiters': [
      outer,
      aborting('x', within(0)),
      timed(7, outer),
      plain(cancelWaiters),
    ],
    'nested sections in parallel': [outer, timed(7, within(0)), aborting('x', within(0))],
    'three levels and an outsider': [outer, within(0), within(1), timed(7, outer)],
  }),
  casts(monitorSetup, {
    'a condition gives up every level': [aborting('x', waiter), timed(7, waiter), signaller],
  }),
);
