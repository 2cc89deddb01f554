// Ten withdrawals of 30 arrive together at an account that holds 100. With a lock for each account, three
// succeed. Without `exclusive`, all ten could see the same balance and be paid.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import express from 'express';
import { sleep } from 'unpark';
import { exclusive } from 'unpark/express';

const balances = new Map([['alice', 100]]);
const app = express();

app.post(
  '/accounts/:id/withdraw',
  express.json(),
  exclusive(
    async (req, res) => {
      const balance = balances.get(req.params.id) ?? 0;
      if (balance < req.body.amount) return res.sendStatus(402);
      await sleep(10); // Stands for a call to a database.
      balances.set(req.params.id, balance - req.body.amount);
      return res.sendStatus(200);
    },
    { key: (req) => req.params.id },
  ),
);

const server = app.listen(0, '127.0.0.1');
await once(server, 'listening');
const { port } = server.address() as AddressInfo;

const responses = await Promise.all(
  Array.from({ length: 10 }, () =>
    fetch(`http://127.0.0.1:${port}/accounts/alice/withdraw`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ amount: 30 }),
    }),
  ),
);
server.close();
server.closeAllConnections();

const paid = responses.filter((response) => response.ok).length;
console.log(`${paid} of 10 withdrawals were paid, and ${balances.get('alice')} is left`);
assert.deepEqual([paid, balances.get('alice')], [3, 10]);
