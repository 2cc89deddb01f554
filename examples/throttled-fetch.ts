// An API allows 10 requests in any half second, and answers 429 beyond that. Twenty calls made at once
// through throttleFetch all succeed.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { RateLimiter, throttleFetch } from 'unpark';

const quota = new RateLimiter({ limit: 10, interval: 500 });
const server = createServer((req, res) => {
  if (quota.tryAcquire()) res.end(JSON.stringify({ path: req.url }));
  else res.writeHead(429, { 'retry-after': '1' }).end();
}).listen(0, '127.0.0.1');
await once(server, 'listening');
const api = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;

// A little under the quota, because requests can bunch on the way. If one is refused anyway, it is resent.
const politeFetch = throttleFetch({ concurrency: 4, rate: { limit: 8, interval: 550 }, retries: 2 });

const paths = Array.from({ length: 20 }, (_, id) => `/users/${id}`);
const users = await Promise.all(paths.map(async (path) => (await politeFetch(api + path)).json()));
server.close();
server.closeAllConnections();

console.log(`Fetched ${users.length} users within the quota`);
assert.deepEqual(
  users,
  paths.map((path) => ({ path })),
);
