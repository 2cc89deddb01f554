// Checks the options of throttleFetch, fills in their defaults, and makes the scheduler that they describe.
import { badArgument, checkFlag, checkFunction, checkLimit, checkNumber } from '../core/check.js';
import { identifyLock, type Identity } from '../core/identity.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import { type Admission, createAdmission, policyOf } from '../limits/admission.js';
import type { BodySettings } from './body-watch.js';
import { globalFetch } from './global-fetch.js';
import { KeyPacer } from './key-pacer.js';
import type { RatedFetchOptions } from './types.js';

const OPTIONS: readonly (keyof RatedFetchOptions)[] = [
  'name',
  'maxWaiters',
  'concurrency',
  'rate',
  'semaphore',
  'perKey',
  'perOrigin',
  'key',
  'cost',
  'priority',
  'retries',
  'retryIf',
  'retryAfter',
  'maxRetryAfter',
  'attemptTimeout',
  'bodyTimeout',
  'releaseOn',
  'readAhead',
  'unreadTimeout',
  'fetch',
];

type Callbacks = Pick<RatedFetchOptions, 'key' | 'cost' | 'priority' | 'retryIf' | 'retryAfter'>;

interface Scheduling {
  readonly scheduler: Admission<KeyPacer>;
  /** Without a rate, `cost` is ignored. */
  readonly hasRates: boolean;
  readonly hasCap: boolean;
}

export interface FetchSettings extends Callbacks, Scheduling, BodySettings {
  readonly retries: number;
  readonly attemptTimeout: number;
  readonly maxRetryAfter: number;
  /** Whether a slot is held past the headers. */
  readonly holdsBodies: boolean;
  readonly fetch: typeof fetch;
}

function schedulingOf(
  identity: Identity,
  options: RatedFetchOptions<never>,
  maxRetryAfter: number,
): Scheduling {
  const hasKeys = (options.key ?? options.perKey) !== undefined;
  const perOrigin = checkFlag('perOrigin', options.perOrigin);
  if (perOrigin && hasKeys) throw badArgument('perOrigin', 'false beside key or perKey', true);
  const policy = policyOf({ name: 'throttleFetch', allowsAuto: true, appliesToEachKey: perOrigin }, options);
  const scheduler = createAdmission(identity, policy, {
    newPacer: () => new KeyPacer(maxRetryAfter),
    keysTakeTurns: hasKeys,
    sharesMaxWaiters: !hasKeys && !perOrigin,
    lendsCallersSignal: true,
  });
  return {
    scheduler,
    hasRates: policy.mayHaveRates,
    hasCap: policy.mayHaveCaps,
  };
}

export function settingsOf(options: RatedFetchOptions<never>): FetchSettings {
  const identity = identifyLock('throttleFetch', options);
  warnOfUnknownOptions('throttleFetch', options, OPTIONS);
  const { key, cost, priority, retryIf, retryAfter, fetch = globalFetch() } = options;
  const callbacks = { key, cost, priority, retryIf, retryAfter, fetch };
  for (const [name, value] of Object.entries(callbacks)) {
    if (value !== undefined) checkFunction(name, value);
  }
  const {
    retries = 0,
    maxRetryAfter = 60_000,
    attemptTimeout = Infinity,
    bodyTimeout = Infinity,
    releaseOn = 'body',
    readAhead = 2 ** 20,
    unreadTimeout = 1000,
  } = options;
  if (releaseOn !== 'body' && releaseOn !== 'headers') {
    throw badArgument('releaseOn', '"body" or "headers"', releaseOn);
  }
  const scheduling = schedulingOf(identity, options, maxRetryAfter);
  return {
    identity,
    ...callbacks,
    ...scheduling,
    retries: checkLimit('retries', retries, 0),
    maxRetryAfter: checkNumber('maxRetryAfter', maxRetryAfter, 0),
    attemptTimeout: checkNumber('attemptTimeout', attemptTimeout, 1),
    bodyTimeout: checkNumber('bodyTimeout', bodyTimeout, 1),
    readAhead: checkLimit('readAhead', readAhead, 0),
    unreadTimeout: checkNumber('unreadTimeout', unreadTimeout, 0),
    holdsBodies: releaseOn === 'body' && scheduling.hasCap,
  };
}
