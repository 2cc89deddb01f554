import type { Subject } from '../engine/scenario.js';
import { countDownLatch, cyclicBarrier, phaser } from './barriers.js';
import { condition } from './condition.js';
import { exchanger } from './exchanger.js';
import { future } from './future.js';
import { keyedMutex } from './keyed-mutex.js';
import { keyedLimiter } from './keyed-limiter.js';
import { limiter, rateLimiter, semaphoreLimiter } from './limits.js';
import { mutex } from './mutex.js';
import { queuedSynchronizer } from './queued-synchronizer.js';
import {
  blockingQueue,
  delayQueue,
  priorityBlockingQueue,
  synchronousQueue,
  transferQueue,
} from './queues.js';
import { readWriteLock } from './read-write-lock.js';
import { reentrantLock } from './reentrant-lock.js';
import { select } from './select.js';
import { semaphore } from './semaphore.js';
import { stampedLock } from './stamped-lock.js';
import { singleFlight } from './single-flight.js';

export const subjects: readonly Subject[] = [
  mutex,
  keyedMutex,
  semaphore,
  readWriteLock,
  stampedLock,
  condition,
  queuedSynchronizer,
  countDownLatch,
  cyclicBarrier,
  phaser,
  blockingQueue,
  synchronousQueue,
  transferQueue,
  priorityBlockingQueue,
  delayQueue,
  exchanger,
  select,
  limiter,
  keyedLimiter,
  semaphoreLimiter,
  rateLimiter,
  singleFlight,
  future,
  // Last, because its AsyncLocalStorage slows every promise from then on.
  reentrantLock,
];
