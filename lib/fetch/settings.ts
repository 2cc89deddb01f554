// Checks the options of throttleFetch, fills in their defaults, and makes the gate that they describe.
import { badArgument, checkFlag, checkFunction, checkLimit, checkNumber } from '../core/check.js';
import { identifyLock, type Identity } from '../core/identity.js';
import { warnOfUnknownOptions } from '../core/warnings.js';
import { type Admission, createAdmission, policyOf } from '../limits/admission.js';
import { globalFetch } from './global-fetch.js';
import { KeyPacer } from './key-pacer.js';
import { LearnedQuotas } from './learned-quotas.js';
import type { RatedFetchOptions } from './types.js';

const OPTIONS =
  'name maxWaiters concurrency rate perKey key cost perOrigin retries retryIf attemptTimeout maxRetryAfter releaseOn readAhead unreadTimeout fetch';

export interface FetchSettings extends Pick<RatedFetchOptions, 'key' | 'cost' | 'retryIf'> {
  identity: Identity;
  scheduler: Admission<KeyPacer>;
  /** Without a rate, `cost` is ignored. */
  hasRates: boolean;
  retries: number;
  attemptTimeout: number;
  maxRetryAfter: number;
  /** Whether a slot is held past the headers. */
  holdsBodies: boolean;
  readAhead: number;
  unreadTimeout: number;
  fetch: typeof fetch;
}

export function settingsOf(options: RatedFetchOptions): FetchSettings {
  const identity = identifyLock('throttleFetch', options);
  warnOfUnknownOptions('throttleFetch', options, OPTIONS.split(' '));
  const {
    perKey,
    key,
    cost,
    retryIf,
    retries = 0,
    attemptTimeout = Infinity,
    maxRetryAfter = 60_000,
    releaseOn = 'body',
    readAhead = 2 ** 20,
    unreadTimeout = 1000,
    fetch = globalFetch(),
  } = options;
  for (const [name, value] of Object.entries({ key, cost, retryIf, fetch })) {
    if (value !== undefined) checkFunction(name, value);
  }
  if (releaseOn !== 'body' && releaseOn !== 'headers') {
    throw badArgument('releaseOn', '"body" or "headers"', releaseOn);
  }
  const hasKeys = (key ?? perKey) !== undefined;
  const perOrigin = checkFlag('perOrigin', options.perOrigin);
  if (perOrigin && hasKeys) throw badArgument('perOrigin', 'false beside key or perKey', true);
  const policy = policyOf({ name: 'throttleFetch', allowsAuto: true, appliesToEachKey: perOrigin }, options);
  const hasAuto = policy.perKey?.autoPosition !== undefined;
  const scheduler = createAdmission(identity, policy, {
    newPacer: () => new KeyPacer(maxRetryAfter, hasAuto ? new LearnedQuotas() : undefined),
    keysTakeTurns: hasKeys,
    sharesMaxWaiters: !hasKeys && !perOrigin,
    lendsCallersSignal: true,
  });
  return {
    retries: checkLimit('retries', retries, 0),
    attemptTimeout: checkNumber('attemptTimeout', attemptTimeout, 1),
    maxRetryAfter: checkNumber('maxRetryAfter', maxRetryAfter, 0),
    readAhead: checkLimit('readAhead', readAhead, 0),
    unreadTimeout: checkNumber('unreadTimeout', unreadTimeout, 0),
    holdsBodies: releaseOn === 'body' && policy.mayHaveCaps,
    identity,
    scheduler,
    hasRates: policy.mayHaveRates,
    key,
    cost,
    retryIf,
    fetch,
  };
}
