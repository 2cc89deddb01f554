// Keeps wallets in Redis. Each read and write carries the fence of the wallet's lock, so a process that has
// stalled past its lease cannot overwrite the work of the next holder.
import { HttpError } from './errors.js';
import { redis } from './redis.js';

export interface Wallet {
  balance: number;
  /** Money that is set aside for requests in progress, by request id. */
  reservations: Record<string, { amount: number; expiresAt: number }>;
}

export interface Charge {
  requestId: string;
  amount: number;
}

const walletKey = (tenantId: string): string => `wallet:{${tenantId}}`;
const ledgerKey = (tenantId: string): string => `ledger:{${tenantId}}`;

const READ = `
  if tonumber(redis.call('HGET', KEYS[1], 'fence') or 0) > tonumber(ARGV[1]) then return false end
  redis.call('HSET', KEYS[1], 'fence', ARGV[1])
  return redis.call('HMGET', KEYS[1], 'balance', 'reservations')`;

// Running this twice does no harm. That matters, because ioredis resends unanswered commands when it reconnects.
const WRITE = `
  if redis.call('HGET', KEYS[1], 'fence') ~= ARGV[1] then return false end
  redis.call('HSET', KEYS[1], 'balance', ARGV[2], 'reservations', ARGV[3])
  if ARGV[4] then redis.call('HSET', KEYS[2], ARGV[4], ARGV[5]) end
  return true`;

async function runFenced(script: string, tenantId: string, args: (string | number)[]): Promise<unknown> {
  const reply = await redis.eval(script, 2, walletKey(tenantId), ledgerKey(tenantId), ...args);
  if (!reply) throw new HttpError(503, 'unavailable', 'Another request has taken over the wallet');
  return reply;
}

export async function readWallet(tenantId: string, fence: number): Promise<Wallet> {
  const [balance, reservations] = (await runFenced(READ, tenantId, [fence])) as (string | null)[];
  return { balance: Number(balance ?? 0), reservations: JSON.parse(reservations ?? '{}') };
}

/** Writes the wallet, and in the same step adds `charge` to the ledger. */
export async function writeWallet(
  tenantId: string,
  fence: number,
  wallet: Wallet,
  charge?: Charge,
): Promise<void> {
  const ledgerEntry = charge ? [charge.requestId, charge.amount] : [];
  await runFenced(WRITE, tenantId, [
    fence,
    wallet.balance,
    JSON.stringify(wallet.reservations),
    ...ledgerEntry,
  ]);
}

export async function isInLedger(tenantId: string, requestId: string): Promise<boolean> {
  return (await redis.hexists(ledgerKey(tenantId), requestId)) === 1;
}
