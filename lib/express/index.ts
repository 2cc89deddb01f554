export { exclusive, type ExclusiveOptions, type KeyedLocks } from './exclusive.js';
export { limited, type LimitedOptions, type PermitSource } from './limited.js';
export { requestSignal } from './request-signal.js';
export { guardOf } from './sections.js';
export type { RequestGuard, RouteOptions } from './types.js';
