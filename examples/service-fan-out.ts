// Build one page from three services. One is down and one hangs; each has a fallback of its own.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { CompletableFuture } from 'unpark';

const hungRequestClosed = new CompletableFuture<void>();
const server = createServer((request, response) => {
  if (request.url === '/profile') response.end('Ada');
  else if (request.url === '/orders') response.writeHead(500).end();
  else if (request.url === '/orders-replica') response.end('2 orders');
  else response.on('close', () => hungRequestClosed.complete());
}).listen(0, '127.0.0.1');
await once(server, 'listening');
const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;

/** The body is read inside the supplier, so that its signal covers the whole exchange. */
function get(path: string): CompletableFuture<string> {
  return CompletableFuture.supplyAsync(async ({ signal }) => {
    const response = await fetch(origin + path, { signal });
    const body = await response.text();
    if (!response.ok) throw new Error(`${path} answered ${response.status}`);
    return body;
  });
}

const profile = await get('/profile');
const [orders, suggestions] = await CompletableFuture.allOf([
  get('/orders').exceptionallyCompose(() => get('/orders-replica')),
  get('/suggestions')
    .thenApply((text) => text.split(','))
    .orTimeout(1000, { upstream: true })
    .exceptionally(() => ['bestsellers']),
]);

console.log({ profile, orders, suggestions });
assert.deepEqual([profile, orders, suggestions], ['Ada', '2 orders', ['bestsellers']]);

await hungRequestClosed.get({ timeout: 10_000 });
console.log('The timeout closed the socket of the request that hung.');
server.close();
