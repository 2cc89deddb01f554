export { Condition } from './condition.js';
export { KeyedMutex } from './keyed-mutex.js';
export { Mutex } from './mutex.js';
export { Semaphore } from './semaphore.js';
