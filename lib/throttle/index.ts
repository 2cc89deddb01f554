export { createLimiter, limitFunction } from './limiter.js';
export { RateLimiter } from './rate-limiter.js';
export { throttleFetch } from './throttle-fetch.js';
export type {
  Limiter,
  LimiterOptions,
  Rate,
  RateLimiterOptions,
  RateSource,
  StreamOptions,
  ThrottleFetchOptions,
} from './types.js';
