import type { Mutex } from '../../../lib/index.js';
import {
  aborting,
  casts,
  hold,
  plain,
  release,
  type Setup,
  step,
  subject,
  timed,
} from '../engine/scenario.js';
import { MutexModel } from '../models/locks.js';

/** A lock with the shape of a Mutex, and one of its conditions. */
export interface Monitor {
  lock: Pick<Mutex, 'isLocked' | 'queueLength' | 'cancelWaiters'> & { lock(): Promise<unknown> };
  condition: {
    queueLength: number;
    wait(guard: any, options: any): Promise<void>;
    signal(): void;
    signalAll(): void;
  };
}

const monitorOf = (lock: Mutex | MutexModel): Monitor => ({ lock, condition: lock.newCondition() });

export const monitorSetup: Setup<Monitor> = {
  real: ({ Mutex }) => monitorOf(new Mutex()),
  model: (world) => monitorOf(new MutexModel(world)),
  state: ({ lock, condition }) => ({
    isLocked: lock.isLocked,
    waitingForLock: lock.queueLength,
    waitingForSignal: condition.queueLength,
  }),
  rescue: step('lock, signalAll and release', async ({ lock, condition }) => {
    const guard: any = await lock.lock();
    condition.signalAll();
    guard.release();
  }),
};

const lock = hold<Monitor>('lock', (it) => it.lock.lock());
const wait = step<Monitor>('wait', (it, task) => it.condition.wait(task.held, task.options));
const signal = step<Monitor>('signal', (it) => it.condition.signal());
const signalAll = step<Monitor>('signalAll', (it) => it.condition.signalAll());
const cancel = step<Monitor>('cancelWaiters', (it) => it.lock.cancelWaiters());
export const waiter = plain(lock, wait, release);
export const signaller = plain(lock, signal, release);

export const condition = subject(
  'Condition',
  casts(monitorSetup, {
    'a signal against an abort and a timeout': [aborting('x', waiter), timed(7, waiter), signaller],
    'signalAll against one abort for two': [
      aborting('x', waiter),
      aborting('x', waiter),
      plain(lock, signalAll, release),
    ],
    'cancelWaiters while the lock is taken back': [aborting('x', timed(7, waiter)), signaller, plain(cancel)],
    'a signal from outside the lock': [waiter, timed(7, waiter), plain(signal)],
  }),
);
