// Asks the options `key`, `cost` and `priority` about a request, and checks their answers.
import { badArgument, checkInteger, isThenable } from '../core/check.js';
import { checkCost, type Cost } from '../limits/admission.js';
import { originOf, type OutgoingRequest } from './outgoing-request.js';
import type { FetchSettings } from './settings.js';
import { ignore } from './streams.js';
import type { RequestSummary, TokenCost } from './types.js';

export interface Classification {
  readonly key: unknown;
  readonly cost: Cost;
  /** The parts of `cost`, if it was given as `{ input, output }`. */
  readonly tokens: TokenCost | undefined;
  readonly priority: number | undefined;
}

function ask<T>(name: string, option: (request: RequestSummary) => T, summary: RequestSummary): T {
  const answer = option(summary);
  if (!isThenable(answer)) return answer;
  // The call rejects with the error below, so the promise's own failure must not go unhandled as well.
  answer.then(ignore, ignore);
  throw badArgument(name, 'synchronous', option);
}

function checkCostOrTokens(given: unknown): Pick<Classification, 'cost' | 'tokens'> {
  if (typeof given !== 'object' || given === null || Array.isArray(given)) {
    return { cost: checkCost(given), tokens: undefined };
  }
  const parts = given as Partial<TokenCost>;
  const input = checkInteger('cost.input', parts.input, 0);
  const output = checkInteger('cost.output', parts.output, 0);
  return { cost: input + output, tokens: { input, output } };
}

export function classify(
  request: OutgoingRequest,
  { key, cost, priority, hasRates }: FetchSettings,
): Classification {
  if (!key && !cost && !priority) {
    return { key: originOf(request.url), cost: undefined, tokens: undefined, priority: undefined };
  }
  const summary = request.summarize();
  const keyName = key ? ask('key', key, summary) : originOf(request.url);
  const givenCost = cost && ask('cost', cost, summary);
  return {
    key: keyName,
    ...checkCostOrTokens(hasRates ? givenCost : undefined),
    priority: priority && ask('priority', priority, summary),
  };
}
