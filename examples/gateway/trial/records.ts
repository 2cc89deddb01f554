// Three separate records of a run: what the clients got, what the model did, and what Redis holds.
import type { Redis } from 'ioredis';
import { type Tenant, TENANTS } from '../service/tenants.js';
import type { Wallet } from '../service/wallet-store.js';
import type { Deployment } from './deployment.js';
import type { Exchange } from './load.js';
import type { ModelApi } from './model-api.js';

export interface Account extends Wallet {
  tenant: Tenant;
  opening: number;
  /** The amount of each charge, by request id. */
  ledger: Map<string, number>;
}

export interface Records {
  exchanges: Exchange[];
  model: Pick<ModelApi, 'calls' | 'refusedForQuota' | 'peak' | 'peakOfTenant'>;
  accounts: Account[];
  /** Of the processes that were not killed. */
  exitCodes: (number | null)[];
  /** The Redis keys of locks and limits that still have a holder or a waiter. */
  busyKeys: string[];
}

/** Call it once the gateways have exited. */
export async function collectRecords(deployment: Deployment, exchanges: Exchange[]): Promise<Records> {
  return {
    exchanges,
    model: deployment.model,
    accounts: await readAccounts(deployment),
    exitCodes: await Promise.all(deployment.liveGateways.map(({ exited }) => exited)),
    busyKeys: await deployment.withRedis(findBusyKeys),
  };
}

export function readAccounts(deployment: Deployment): Promise<Account[]> {
  return deployment.withRedis((redis) =>
    Promise.all(
      TENANTS.map((tenant) => readAccount(redis, tenant, deployment.openingBalances[tenant.id] ?? 0)),
    ),
  );
}

async function readAccount(redis: Redis, tenant: Tenant, opening: number): Promise<Account> {
  const { balance, reservations = '{}' } = await redis.hgetall(`wallet:{${tenant.id}}`);
  const charges = Object.entries(await redis.hgetall(`ledger:{${tenant.id}}`));
  const ledger = new Map(charges.map(([requestId, amount]) => [requestId, Number(amount)]));
  return { tenant, opening, balance: Number(balance), reservations: JSON.parse(reservations), ledger };
}

async function findBusyKeys(redis: Redis): Promise<string[]> {
  const busy = [...(await redis.keys('*:v1:lock:*')), ...(await redis.keys('*:v1:semaphore:*'))];
  // A rate's key stays until its window has passed, so only its waiters count.
  for (const key of await redis.keys('*:v1:rate:*')) {
    const members = await redis.zrange(key, '0', '-1');
    if (members.some((member) => member.startsWith('wait:'))) busy.push(key);
  }
  return busy;
}
