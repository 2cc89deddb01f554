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
import type { ReentrantLock } from '../../../lib/index.js';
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
);
