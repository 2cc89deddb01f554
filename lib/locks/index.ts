export { Condition } from './condition.js';
export { KeyedMutex } from './keyed-mutex.js';
export { Mutex } from './mutex.js';
export { QueuedSynchronizer, type SynchronizerCondition } from './queued-synchronizer.js';
export type { WriteGuard } from './read-write-gate.js';
export { ReadWriteLock } from './read-write-lock.js';
export { type ReentrantGuard, ReentrantLock, type ReentrantLockOptions } from './reentrant-lock.js';
export { Semaphore } from './semaphore.js';
export { StampedLock } from './stamped-lock.js';
