import type { StampedLock } from '../../../lib/index.js';
import {
  aborting,
  cancelWaiters,
  casts,
  hold,
  plain,
  type Setup,
  step,
  subject,
  timed,
} from '../engine/scenario.js';
import { StampedModel } from '../models/locks.js';

type S = StampedLock | StampedModel;

const setup: Setup<S> = {
  real: ({ StampedLock }) => new StampedLock(),
  model: (world) => new StampedModel(world),
  state: ({ readLockCount, isWriteLocked, queueLength }) => ({ readLockCount, isWriteLocked, queueLength }),
  rescue: cancelWaiters,
};

const read = hold<S>('readLock', (it, task) => it.readLock(task.options));
const write = hold<S>('writeLock', (it, task) => it.writeLock(task.options));
const peek = hold<S>('tryOptimisticRead', (it) => it.tryOptimisticRead());
const validate = step<S>('validate', (it, task) => it.validate(task.held));
const unlock = step<S>('unlock', (it, task) => it.unlock(task.held));
const convert = (method: 'tryConvertToReadLock' | 'tryConvertToWriteLock') =>
  step<S>(method, (it, task) => {
    const stamp = it[method](task.held);
    if (stamp) task.held = stamp;
    return stamp !== 0;
  });
const toRead = convert('tryConvertToReadLock');
const toWrite = convert('tryConvertToWriteLock');
const reader = plain(read, unlock);
const writer = plain(write, unlock);

export const stampedLock = subject(
  'StampedLock',
  casts(setup, {
    'abort, timeout and cancelWaiters': [
      reader,
      aborting('x', writer),
      timed(7, reader),
      plain(cancelWaiters),
    ],
    'an optimistic read': [plain(peek, validate), aborting('x', writer), timed(7, reader)],
    'converting a held stamp': [plain(read, toWrite, unlock), plain(write, toRead, unlock), timed(7, reader)],
    'converting an optimistic stamp': [
      plain(peek, toWrite, unlock),
      plain(peek, toRead, unlock),
      timed(7, writer),
    ],
    'a stale write stamp': [plain(write, unlock, unlock), writer, reader],
  }),
);
