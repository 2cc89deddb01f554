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
import type { Library } from '../engine/scenario.js';
import { failure, type Options } from '../models/model.js';
import { type Mode, ReadWriteModel } from '../models/locks.js';
import { type Monitor, monitorSetup, signaller, waiter } from './condition.js';

/** The argument at which `tryAcquire` throws. */
const FAULTY = 13;

/** A read-write lock as a user would write it: `state` counts the readers, or is -1 for a writer. */
const define = ({ QueuedSynchronizer }: Library) =>
  class extends QueuedSynchronizer {
    get isLocked() {
      return this.state !== 0;
    }
    get readLockCount() {
      return Math.max(this.state, 0);
    }
    protected override tryAcquire(arg: number) {
      if (arg === FAULTY) throw failure('HookError');
      return this.state === 0 && (this.state = -1) < 0;
    }
    protected override tryRelease() {
      return (this.state = 0) === 0;
    }
    protected override tryAcquireShared() {
      return this.state >= 0 && ++this.state > 0;
    }
    protected override tryReleaseShared() {
      return --this.state === 0;
    }
    protected override isHeldExclusively() {
      return this.state < 0;
    }
    async lock(options?: Options) {
      await this.acquire(1, options);
      return { release: () => void this.release() };
    }
    async take(mode: Mode | 'faulty', options?: Options) {
      if (mode === 'write') return this.lock(options);
      await (mode === 'read' ? this.acquireShared(1, options) : this.acquire(FAULTY, options));
      return { release: () => void this.releaseShared() };
    }
  };

const classes = new WeakMap<Library, ReturnType<typeof define>>();

function create(library: Library) {
  if (!classes.has(library)) classes.set(library, define(library));
  return new (classes.get(library)!)();
}

class SynchronizerModel extends ReadWriteModel {
  get isLocked(): boolean {
    return this.holders.length > 0;
  }

  override serve(): void {
    for (let head; (head = this.line[0]);) {
      const mode: string = head.claim.claim;
      if (mode === 'faulty') head.fail(failure('HookError'));
      else if (this.fits(head.claim.claim)) this.admit(head);
      else return;
    }
  }
}

type S = ReturnType<typeof create> | SynchronizerModel;

const setup: Setup<S> = {
  real: create,
  model: (world) => new SynchronizerModel(world),
  state: ({ isLocked, readLockCount, queueLength }) => ({ isLocked, readLockCount, queueLength }),
  rescue: cancelWaiters,
};

function monitor(library: Library): Monitor {
  const lock = create(library);
  const condition = lock.newCondition();
  return {
    lock,
    condition: {
      get queueLength() {
        return condition.queueLength;
      },
      wait: (_guard, options) => condition.wait(options),
      signal: () => condition.signal(),
      signalAll: () => condition.signalAll(),
    },
  };
}

const taker = (name: string, mode: string) =>
  plain(
    hold<S>(name, (it, task) => it.take(mode as Mode, task.options)),
    release,
  );
const shared = taker('acquireShared', 'read');
const exclusive = taker('acquire', 'write');

export const queuedSynchronizer = subject(
  'QueuedSynchronizer',
  casts(setup, {
    'abort, timeout and cancelWaiters': [
      shared,
      aborting('x', exclusive),
      timed(7, shared),
      plain(cancelWaiters),
    ],
    'a hook that throws': [
      shared,
      timed(7, exclusive),
      taker('acquire, whose hook throws', 'faulty'),
      shared,
    ],
  }),
  casts(
    { ...monitorSetup, real: monitor },
    { 'a condition': [aborting('x', waiter), timed(7, waiter), signaller] },
  ),
);
