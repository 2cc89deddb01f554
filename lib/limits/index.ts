export { createLimiter, limitFunction } from './limiter.js';
export { RateLimiter } from './rate-limiter.js';
export { SingleFlight } from './single-flight.js';
export type {
  AnySemaphore,
  Limiter,
  LimiterOptions,
  LimiterTask,
  PerKeyFunction,
  PerKeyLimits,
  Rate,
  RatedLimiterOptions,
  RateLimiterOptions,
  RateSource,
  RunOptions,
  StreamOptions,
  TaskLimitOptions,
} from './types.js';
