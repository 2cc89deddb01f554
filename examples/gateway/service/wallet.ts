// A prepaid wallet for each tenant. A request reserves the most that it can cost, and is then charged its true cost.
import { sleep } from 'unpark';
import { RedisKeyedMutex } from 'unpark/redis';
import { HttpError } from './errors.js';
import { redis } from './redis.js';
import { settings } from './settings.js';
import { type Charge, isInLedger, readWallet, writeWallet } from './wallet-store.js';

/** Longer than any request lasts, so only a reservation that a crash has left behind gets this old. */
const RESERVATION_LIFETIME = 300_000;
const CHARGE_ATTEMPTS = 5;

const locks = new RedisKeyedMutex(redis, {
  name: 'wallet',
  prefix: 'wallets',
  lease: settings.lease,
  defaults: { timeout: 5_000 },
});

/** Sets money aside, or throws a 402. `signal` ends only the wait for the lock. */
export function reserve(tenantId: string, { requestId, amount }: Charge, signal: AbortSignal): Promise<void> {
  return locks.withLock(
    tenantId,
    async ({ fence }) => {
      const wallet = await readWallet(tenantId, fence);
      let available = wallet.balance;
      for (const [id, reservation] of Object.entries(wallet.reservations)) {
        if (reservation.expiresAt > Date.now()) available -= reservation.amount;
        else delete wallet.reservations[id];
      }
      if (amount > available) {
        throw new HttpError(
          402,
          'no_credit',
          `This request may cost ${amount}, and ${available} is available`,
        );
      }
      wallet.reservations[requestId] = { amount, expiresAt: Date.now() + RESERVATION_LIFETIME };
      await writeWallet(tenantId, fence, wallet);
    },
    { signal },
  );
}

/** Replaces a reservation with the true cost. It takes no signal, because a client that has left still pays. */
export async function settle(tenantId: string, charge: Charge): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await chargeOnce(tenantId, charge);
    } catch (error) {
      if (attempt === CHARGE_ATTEMPTS) {
        console.error('This charge may be missing from the ledger:', { tenantId, ...charge });
        throw error;
      }
      await sleep(200 * attempt);
    }
  }
}

function chargeOnce(tenantId: string, charge: Charge): Promise<void> {
  return locks.withLock(tenantId, async ({ fence }) => {
    const wallet = await readWallet(tenantId, fence);
    // An attempt that failed may have written all the same.
    if (await isInLedger(tenantId, charge.requestId)) return;
    delete wallet.reservations[charge.requestId];
    wallet.balance -= charge.amount;
    await writeWallet(tenantId, fence, wallet, charge);
  });
}

export async function closeWallets(): Promise<void> {
  await locks.whenIdle();
  await locks.close();
}
