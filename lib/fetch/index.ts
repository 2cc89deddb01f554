export { throttleFetch } from './throttle-fetch.js';
export { throttleOf } from './throttle-of.js';
export type {
  AnsweredAttempt,
  FailedAttempt,
  RatedFetchOptions,
  RequestSummary,
  Throttle,
  ThrottleFetchOptions,
  TokenCost,
} from './types.js';
