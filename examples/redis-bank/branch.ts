// One process of the bank. The two routes share a handler, and differ only in `locks`.
import type { AddressInfo } from 'node:net';
import express, { type Request, type Response } from 'express';
import { Redis } from 'ioredis';
import { KeyedMutex } from 'unpark';
import { exclusive } from 'unpark/express';
import { RedisKeyedMutex } from 'unpark/redis';

const redis = new Redis({ host: '127.0.0.1', port: Number(process.argv[2]) });
const localLocks = new KeyedMutex<string>();
const sharedLocks = new RedisKeyedMutex(redis, { prefix: 'bank' });

/** Reads and then writes, so a transfer that comes in between is overwritten. */
async function transfer(req: Request<{ from: string; to: string }>, res: Response): Promise<void> {
  const { from, to } = req.params;
  const { amount } = req.body as { amount: number };
  const [payer, payee] = await redis.hmget('balances', from, to);
  await redis.hset('balances', from, Number(payer) - amount, to, Number(payee) + amount);
  res.sendStatus(204);
}

const key = (req: Request<{ from: string; to: string }>): string[] => [req.params.from, req.params.to];

const server = express()
  .use(express.json())
  .post('/local/:from/:to', exclusive(transfer, { key, locks: localLocks }))
  .post('/shared/:from/:to', exclusive(transfer, { key, locks: sharedLocks }))
  .listen(0, '127.0.0.1', () => process.send!((server.address() as AddressInfo).port));

process.once('disconnect', async () => {
  server.close().closeAllConnections();
  // A transfer whose client has gone may still be running.
  await sharedLocks.whenIdle();
  await sharedLocks.close();
  redis.disconnect();
});
