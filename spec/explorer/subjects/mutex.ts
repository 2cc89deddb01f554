import type { Mutex } from '../../../lib/index.js';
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
  subject,
  timed,
} from '../engine/scenario.js';
import { MutexModel } from '../models/locks.js';

type S = Mutex | MutexModel;

const setup = (maxWaiters = Infinity): Setup<S> => ({
  real: ({ Mutex }) => new Mutex({ maxWaiters }),
  model: (world) => Object.assign(new MutexModel(world), { maxWaiters }),
  state: ({ isLocked, queueLength }) => ({ isLocked, queueLength }),
  rescue: cancelWaiters,
});

const lock = hold<S>('lock', (it, task) => it.lock(task.options));
const locker = plain(lock, release);
const trier = plain(
  hold<S>('tryLock', (it) => it.tryLock()),
  release,
);
const section = plain(
  hold<S>('withLock', (it, task) => it.withLock(task.body, task.options)),
  finish,
);

export const mutex = subject(
  'Mutex',
  casts(setup(), {
    'abort, timeout and cancelWaiters': [
      locker,
      aborting('x', locker),
      timed(7, locker),
      plain(cancelWaiters),
    ],
    'every task may give up': [
      aborting('x', timed(7, locker)),
      aborting('y', locker),
      timed(5, locker),
      plain(cancelWaiters),
    ],
    'one signal for two, and tryLock': [locker, aborting('x', locker), aborting('x', locker), trier],
    priorities: [
      locker,
      given({ priority: -1 }, locker),
      locker,
      aborting('x', given({ priority: 1 }, locker)),
    ],
    'a second release, and now or never': [plain(lock, release, release), locker, timed(0, locker), trier],
    callbacks: [given({ holdTimeout: 5 }, section), aborting('x', section), timed(7, locker)],
  }),
  casts(setup(1), { maxWaiters: [locker, locker, aborting('x', timed(7, locker))] }),
);
