export { exclusive, type ExclusiveOptions, type KeyedLocks } from './exclusive.js';
export { guardOf, requestSignal } from './helpers.js';
export { whenIdle } from './idle.js';
export { limited, type LimitedOptions, type PermitSource } from './limited.js';
export type { RequestGuard, RouteOptions } from './types.js';
