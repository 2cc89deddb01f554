import type { ReadWriteLock } from '../../../lib/index.js';
import {
  aborting,
  cancelWaiters,
  casts,
  hold,
  plain,
  release,
  type Setup,
  subject,
  timed,
} from '../engine/scenario.js';
import { ReadWriteModel } from '../models/locks.js';

type S = ReadWriteLock | ReadWriteLockModel;

class ReadWriteLockModel extends ReadWriteModel {
  readonly readLock = { lock: this.take.bind(this, 'read'), tryLock: this.tryTake.bind(this, 'read') };
  readonly writeLock = { lock: this.take.bind(this, 'write') };
}

const setup: Setup<S> = {
  real: ({ ReadWriteLock }) => new ReadWriteLock(),
  model: (world) => new ReadWriteLockModel(world),
  state: ({ readLockCount, isWriteLocked, queueLength }) => ({ readLockCount, isWriteLocked, queueLength }),
  rescue: cancelWaiters,
};

const write = hold<S>('writeLock.lock', (it, task) => it.writeLock.lock(task.options));
const reader = plain(
  hold<S>('readLock.lock', (it, task) => it.readLock.lock(task.options)),
  release,
);
const writer = plain(write, release);
const trier = plain(
  hold<S>('readLock.tryLock', (it) => it.readLock.tryLock()),
  release,
);
const downgrade = hold<S>('downgrade', (it, { held }) =>
  it instanceof ReadWriteLockModel ? held.become('read') : held.downgrade(),
);

export const readWriteLock = subject(
  'ReadWriteLock',
  casts(setup, {
    'abort, timeout and cancelWaiters': [
      reader,
      aborting('x', writer),
      timed(7, reader),
      plain(cancelWaiters),
    ],
    'one signal for a writer and a reader': [reader, aborting('x', writer), aborting('x', reader)],
    'every task may give up': [aborting('x', timed(7, writer)), aborting('y', reader), timed(5, reader)],
    'neighbouring readers': [writer, reader, timed(7, writer), reader],
    downgrade: [plain(write, downgrade, release), reader, timed(7, writer), trier],
  }),
);
