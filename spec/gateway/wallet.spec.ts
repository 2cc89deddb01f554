// The wallet of examples/gateway, in the cases that a run under load meets only by chance.
import { afterAll, afterEach, beforeAll, beforeEach, expect, it, jest } from '@jest/globals';
import type { Redis } from 'ioredis';
import { type RedisServer, startRedisServer } from '../../examples/redis-bank/redis-server.js';
import { describeWithRedis } from './support.js';

describeWithRedis("the gateway's wallet", () => {
  const { signal } = new AbortController();
  let server: RedisServer;
  let redis: Redis;
  let wallet: typeof import('../../examples/gateway/service/wallet.js');
  let store: typeof import('../../examples/gateway/service/wallet-store.js');

  beforeAll(async () => {
    server = await startRedisServer();
    // The service reads its settings when it is loaded.
    Object.assign(process.env, { REDIS_URL: `redis://127.0.0.1:${server.port}`, MODEL_URL: 'unused' });
    ({ redis } = await import('../../examples/gateway/service/redis.js'));
    wallet = await import('../../examples/gateway/service/wallet.js');
    store = await import('../../examples/gateway/service/wallet-store.js');
  });

  beforeEach(async () => {
    await redis.del('wallet:{acme}', 'ledger:{acme}');
    await redis.hset('wallet:{acme}', { balance: 100 });
  });

  afterEach(() => void jest.restoreAllMocks());

  afterAll(async () => {
    await wallet.closeWallets();
    await redis.quit();
    await server.stop();
  });

  const reserve = (requestId: string, amount: number) =>
    wallet.reserve('acme', { requestId, amount }, signal);
  const stored = async () => ({
    balance: await redis.hget('wallet:{acme}', 'balance'),
    reserved: Object.keys(JSON.parse((await redis.hget('wallet:{acme}', 'reservations')) ?? '{}')),
    ledger: await redis.hgetall('ledger:{acme}'),
  });

  it('does not promise the same money twice', async () => {
    await Promise.allSettled(['a', 'b', 'c'].map((requestId) => reserve(requestId, 50)));
    expect(await stored()).toEqual({ balance: '100', reserved: ['a', 'b'], ledger: {} });
  });

  it('frees the reservation of a dead process after five minutes', async () => {
    await reserve('dead', 100);
    await expect(reserve('next', 1)).rejects.toMatchObject({ status: 402 });
    jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 300_001);
    await reserve('next', 100);
    expect(await stored()).toEqual({ balance: '100', reserved: ['next'], ledger: {} });
  });

  it('charges once when a write succeeds but its answer is lost', async () => {
    await reserve('a', 50);
    const realEval = redis.eval.bind(redis) as (...args: unknown[]) => Promise<unknown>;
    let lostAnswers = 0;
    jest.spyOn(redis, 'eval').mockImplementation((async (...args: unknown[]) => {
      const reply = await realEval(...args);
      if (!args.includes('a')) return reply;
      lostAnswers++;
      throw new Error('The answer was lost');
    }) as never);
    await wallet.settle('acme', { requestId: 'a', amount: 30 });
    expect({ lostAnswers, ...(await stored()) }).toEqual({
      lostAnswers: 1,
      balance: '70',
      reserved: [],
      ledger: { a: '30' },
    });
  });

  it('refuses a holder whose lock has passed to another', async () => {
    const staleFence = 1_800_000_000_000_001;
    const stale = await store.readWallet('acme', staleFence);
    await store.readWallet('acme', staleFence + 1);
    const write = store.writeWallet(
      'acme',
      staleFence,
      { ...stale, balance: 0 },
      { requestId: 'a', amount: 100 },
    );
    await expect(write).rejects.toMatchObject({ status: 503 });
    await expect(store.readWallet('acme', staleFence)).rejects.toMatchObject({ status: 503 });
    expect(await stored()).toEqual({ balance: '100', reserved: [], ledger: {} });
  });
});
