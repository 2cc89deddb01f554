export { checkpoint } from './checkpoint.js';
export {
  BrokenBarrierError,
  CancellationError,
  ClosedError,
  DeadlockError,
  IllegalStateError,
  OverloadError,
  TimeoutError,
} from './errors.js';
export { sleep } from './sleep.js';
export type {
  DefaultsOptions,
  Guard,
  HoldOptions,
  Lock,
  LockOptions,
  NameOptions,
  PriorityOptions,
  WaitOptions,
  WeightOptions,
} from './types.js';
