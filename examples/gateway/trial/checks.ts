// Says what held in a run, by comparing its records.
import { MODEL, PLANS } from '../service/plans.js';
import { tenantById, TENANTS } from '../service/tenants.js';
import { type Exchange, QUIET_TENANT } from './load.js';
import { type ModelCall, QUOTA_PER_SECOND, tokensInSecondBefore } from './model-api.js';
import type { Records } from './records.js';

export interface Check {
  claim: string;
  held: boolean;
  measured: string;
}

const sum = (numbers: Iterable<number>): number => [...numbers].reduce((total, next) => total + next, 0);
const priceOf = (tenantId: string): number => PLANS[tenantById(tenantId).plan].pricePerToken;
const busiestSecond = (calls: ModelCall[]): number =>
  Math.max(0, ...calls.map(({ startedAt }) => tokensInSecondBefore(startedAt, calls)));

/** @param leftByCrashes The ids of reservations that a crash may have left behind. They stay until they expire. */
export function checkRecords(records: Records, leftByCrashes: string[] = []): Check[] {
  return [
    ...checkMoney(records),
    ...checkCaps(records),
    checkQuietTenant(records),
    ...checkShutdown(records, leftByCrashes),
  ];
}

function checkMoney({ accounts, exchanges, model }: Records): Check[] {
  const ledger = new Map(accounts.flatMap((account) => [...account.ledger]));
  const trueCosts = new Map(
    model.calls.map((call) => [call.requestId, call.tokens * priceOf(call.tenantId)]),
  );
  const served = exchanges.filter(({ outcome }) => outcome === 'served');
  const mischarged = served.filter(
    ({ requestId = '', charged }) =>
      charged !== trueCosts.get(requestId) || charged !== ledger.get(requestId),
  );
  const overcharged = [...ledger].filter(([requestId, amount]) => amount > (trueCosts.get(requestId) ?? 0));
  // A killed process cannot charge for the replies that it had begun.
  const undercharged = exchanges.filter(
    ({ requestId = '', tenantId, tokensReceived, gateway }) =>
      !gateway.wasKilled && (ledger.get(requestId) ?? 0) < tokensReceived * priceOf(tenantId),
  );
  const lowestBalance = Math.min(...accounts.map(({ balance }) => balance));
  const taken = sum(accounts.map(({ opening, balance }) => opening - balance));
  return [
    {
      claim: 'Money is conserved',
      held: accounts.every((account) => account.opening - account.balance === sum(account.ledger.values())),
      measured: `${taken} left the wallets, and the ledgers hold ${sum(ledger.values())}`,
    },
    {
      claim: 'A whole reply is charged its true cost',
      held: served.length > 0 && mischarged.length === 0,
      measured: `${served.length - mischarged.length} of ${served.length} replies`,
    },
    {
      claim: 'Every request pays for what it got, and no more than the model used',
      held: overcharged.length === 0 && undercharged.length === 0,
      measured: `${overcharged.length} paid too much, and ${undercharged.length} too little`,
    },
    {
      claim: 'No wallet is overdrawn',
      held: lowestBalance >= 0,
      measured: `the lowest has ${lowestBalance}, and ${countOf('no_credit', exchanges)} requests got a 402`,
    },
  ];
}

function checkCaps({ model }: Records): Check[] {
  const tenants = TENANTS.map(({ id, plan }) => {
    const { concurrency, tokensPerSecond } = PLANS[plan];
    const calls = model.calls.filter(({ tenantId }) => tenantId === id);
    // A call that started in one second can reach the model in the next. Only calls with a permit can be on their way.
    const onTheirWay = concurrency * Math.max(0, ...calls.map(({ tokens }) => tokens));
    return {
      id,
      peak: model.peakOfTenant.get(id) ?? 0,
      concurrency,
      tokens: busiestSecond(calls),
      allowedTokens: tokensPerSecond + onTheirWay,
    };
  });
  return [
    {
      claim: "The model's cap holds over all processes",
      held: model.peak <= MODEL.concurrency,
      measured: `at most ${model.peak} calls at once, of ${MODEL.concurrency}`,
    },
    {
      claim: "The model's quota is never exceeded",
      held: model.refusedForQuota === 0,
      measured: `at most ${busiestSecond(model.calls)} tokens in a second, of ${QUOTA_PER_SECOND}, and ${model.refusedForQuota} calls got a 429`,
    },
    {
      claim: "Each tenant keeps to its plan's cap",
      held: tenants.every(({ peak, concurrency }) => peak <= concurrency),
      measured: tenants.map(({ id, peak, concurrency }) => `${id} ${peak} of ${concurrency}`).join(', '),
    },
    {
      claim: "Each tenant keeps to its plan's rate, plus the calls on their way",
      held: tenants.every(({ tokens, allowedTokens }) => tokens <= allowedTokens),
      measured: tenants
        .map(({ id, tokens, allowedTokens }) => `${id} ${tokens} of ${allowedTokens}`)
        .join(', '),
    },
  ];
}

function checkQuietTenant({ exchanges }: Records): Check {
  const quiet = exchanges.filter(({ tenantId }) => tenantId === QUIET_TENANT);
  const served = countOf('served', quiet);
  const slowest = Math.round(Math.max(0, ...quiet.map(({ duration = 0 }) => duration)));
  const shed = countOf('busy', exchanges) - countOf('busy', quiet);
  return {
    claim: 'The quiet tenant is served while the noisy ones are shed',
    held: served > 0 && served === quiet.length && shed > 0,
    measured: `${served} of ${quiet.length} served, the slowest in ${slowest} ms, beside ${shed} shed`,
  };
}

function checkShutdown(
  { exchanges, accounts, exitCodes, busyKeys }: Records,
  leftByCrashes: string[],
): Check[] {
  const answeredByLiving = exchanges.filter(({ gateway }) => !gateway.wasKilled);
  const cutOff = countOf('cut_off', answeredByLiving);
  const hung = countOf('hung', exchanges);
  const internal = countOf('internal', exchanges);
  const reservations = accounts
    .flatMap((account) => Object.keys(account.reservations))
    .filter((requestId) => !leftByCrashes.includes(requestId));
  return [
    {
      claim: 'Every reply ends with its cost or a known error',
      held: cutOff === 0 && hung === 0 && internal === 0,
      measured: `${cutOff} were cut off, ${hung} hung, and ${internal} got an internal error`,
    },
    {
      claim: 'After SIGTERM, each process exits by itself',
      held: exitCodes.length > 0 && exitCodes.every((code) => code === 0),
      measured: `exit codes ${exitCodes.map(String).join(' and ')}`,
    },
    {
      claim: 'Nothing is left waiting, held or reserved',
      held: busyKeys.length === 0 && reservations.length === 0,
      measured: `${busyKeys.length} busy keys in Redis, and ${reservations.length} reservations`,
    },
  ];
}

function countOf(outcome: string, exchanges: Exchange[]): number {
  return exchanges.filter((exchange) => exchange.outcome === outcome).length;
}
