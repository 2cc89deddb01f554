import type { KeyedMutex } from '../../../lib/index.js';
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
import { KeyedMutexModel } from '../models/locks.js';

type S = KeyedMutex<string> | KeyedMutexModel;

const setup: Setup<S> = {
  real: ({ KeyedMutex }) => new KeyedMutex<string>(),
  model: (world) => new KeyedMutexModel(world),
  state: (it) => ({ size: it.size, queueLength: it.queueLength, a: it.isLocked('a'), b: it.isLocked('b') }),
  rescue: cancelWaiters,
};

const one = (key: string) =>
  plain(
    hold<S>(`lock(${key})`, (it, task) => it.lock(key, task.options)),
    release,
  );
const all = (...keys: string[]) =>
  plain(
    hold<S>(`lockAll(${keys})`, (it, task) => it.lockAll(keys, task.options)),
    release,
  );
const trier = plain(
  hold<S>('tryLock(b)', (it) => it.tryLock('b')),
  release,
);
const section = plain(
  hold<S>('withLocks(b,a)', (it, task) => it.withLocks(['b', 'a'], task.body, task.options)),
  finish,
);

export const keyedMutex = subject(
  'KeyedMutex',
  casts(setup, {
    'abort, timeout and cancelWaiters': [
      one('a'),
      aborting('x', all('a', 'b')),
      timed(7, one('b')),
      plain(cancelWaiters),
    ],
    'a ring of keys': [all('a', 'b'), timed(7, all('b', 'c')), aborting('x', all('c', 'a', 'c'))],
    'every task may give up': [
      aborting('x', timed(7, all('a', 'b'))),
      aborting('y', one('a')),
      timed(5, one('b')),
    ],
    'one signal for two': [one('a'), aborting('x', all('a', 'b')), aborting('x', one('b'))],
    'a reserved key, and now or never': [one('a'), all('b', 'a'), trier, timed(0, all('b', 'c'))],
    priorities: [
      one('a'),
      all('a', 'b'),
      given({ priority: 1 }, all('b', 'a')),
      given({ priority: 2 }, one('b')),
    ],
    callbacks: [one('a'), aborting('x', section), timed(7, one('b'))],
  }),
);
