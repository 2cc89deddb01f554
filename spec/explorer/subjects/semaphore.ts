import type { Semaphore } from '../../../lib/index.js';
import {
  aborting,
  cancelWaiters,
  casts,
  finish,
  given,
  hold,
  plain,
  release,
  type Setup,
  step,
  subject,
  timed,
} from '../engine/scenario.js';
import { SemaphoreModel } from '../models/locks.js';

type S = Semaphore | SemaphoreModel;

const setup = (permits: number): Setup<S> => ({
  real: ({ Semaphore }) => new Semaphore(permits),
  model: (world) => new SemaphoreModel(world, permits),
  state: ({ availablePermits, queueLength }) => ({ availablePermits, queueLength }),
  rescue: cancelWaiters,
});

const light = plain(
  hold<S>('acquire', (it, task) => it.acquire(task.options)),
  release,
);
const heavy = given({ weight: 2 }, light);
const trier = plain(
  hold<S>('tryAcquire', (it) => it.tryAcquire()),
  release,
);
const section = plain(
  hold<S>('withPermit', (it, task) => it.withPermit(task.body, task.options)),
  finish,
);
const resizer = plain(
  step<S>('reducePermits(2)', (it) => it.reducePermits(2)),
  step<S>('addPermits(3)', (it) => it.addPermits(3)),
);

export const semaphore = subject(
  'Semaphore',
  casts(setup(2), {
    'abort, timeout and cancelWaiters': [light, aborting('x', heavy), timed(7, light), plain(cancelWaiters)],
    'every task may give up': [
      aborting('x', timed(7, heavy)),
      aborting('y', light),
      timed(5, light),
      plain(cancelWaiters),
    ],
    'one signal for a heavy and a light waiter': [light, aborting('x', heavy), aborting('x', light)],
    'tryAcquire behind a heavy waiter': [light, timed(7, heavy), trier, given({ priority: 1 }, light)],
    callbacks: [section, aborting('x', given({ weight: 2 }, section)), timed(7, light)],
  }),
  casts(setup(1), { 'permits come and go': [light, timed(7, heavy), aborting('x', light), resizer] }),
);
