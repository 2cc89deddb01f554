// Three Express processes move money between accounts that live in one Redis: first each under a lock of
// its own, then under a lock that they share. Run it with `npx tsx examples/redis-bank/main.ts`.
import assert from 'node:assert/strict';
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { Redis } from 'ioredis';
import { hasRedisServer, INSTALL_HINT, startRedisServer } from './redis-server.js';

if (!hasRedisServer()) {
  console.error(`This example needs redis-server. ${INSTALL_HINT}`);
  process.exit(1);
}

const accounts = ['a', 'b', 'c', 'd'];
const opening = Object.fromEntries(accounts.map((account) => [account, 1000]));
// Each pair of accounts comes up in both orders, which would deadlock locks taken one by one.
const transfers = Array.from({ length: 120 }, (_, index) => ({
  from: accounts[index % 4]!,
  to: accounts[(index + 1 + (Math.floor(index / 4) % 3)) % 4]!,
  amount: 1 + ((index * 7) % 23),
}));
const expected = { ...opening };
for (const { from, to, amount } of transfers) {
  expected[from]! -= amount;
  expected[to]! += amount;
}

const server = await startRedisServer();
const redis = new Redis({ host: '127.0.0.1', port: server.port });
const branches = [1, 2, 3].map(() => fork(new URL('branch.ts', import.meta.url), [String(server.port)]));
const exits = branches.map((branch) => once(branch, 'exit'));
const ports = await Promise.all(branches.map(async (branch) => (await once(branch, 'message'))[0] as number));

async function balancesAfter(route: string): Promise<Record<string, number>> {
  await redis.hset('balances', opening);
  const requests = transfers.map(async ({ from, to, amount }, index) => {
    const response = await fetch(`http://127.0.0.1:${ports[index % 3]}/${route}/${from}/${to}`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ amount }),
    });
    assert.equal(response.status, 204);
  });
  await Promise.all(requests);
  const balances = await redis.hmget('balances', ...accounts);
  return Object.fromEntries(accounts.map((account, index) => [account, Number(balances[index])]));
}

const withTotal = (balances: Record<string, number>): object => ({
  ...balances,
  total: Object.values(balances).reduce((sum, balance) => sum + balance),
});

const local = await balancesAfter('local');
const shared = await balancesAfter('shared');
console.table({
  expected: withTotal(expected),
  KeyedMutex: withTotal(local),
  RedisKeyedMutex: withTotal(shared),
});

for (const branch of branches) branch.disconnect();
await Promise.all(exits);
const leftOver = await redis.keys('bank:*');
redis.disconnect();
await server.stop();

assert.deepEqual(shared, expected);
assert.deepEqual(leftOver, []);
