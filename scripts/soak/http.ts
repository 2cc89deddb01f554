import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, connect } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { promisify } from 'node:util';
import autocannon from 'autocannon';
import { Chaos } from './chaos.js';
import { figure, HeapLog, timerCount, watched } from './probes.js';
import { ACCOUNTS, DROPPING, SoakServer } from './server.js';
import { crowd } from './workload.js';

const HOST = '127.0.0.1';
const ROUNDS = 10;
const CONNECTIONS = 40;
const DROPPING_CLIENTS = 8;
/** Shorter than the routes' `timeout` and `disconnectGrace`, so that neither can hide a hold that stuck. */
const SETTLE_MS = 10_000;

export const FEWEST_REQUESTS = ROUNDS * CONNECTIONS;

function randomPath(chaos: Chaos): string {
  const from = chaos.below(ACCOUNTS);
  const to = (from + 1 + chaos.below(ACCOUNTS - 1)) % ACCOUNTS;
  return [`/pay/${from}/${to}`, '/report', '/callback'][chaos.below(3)]!;
}

/** Sends a request, and a moment later closes or resets the connection. */
async function dropOne(chaos: Chaos, port: number): Promise<void> {
  const socket = connect(port, HOST);
  await once(socket, 'connect');
  socket.write(
    `POST ${randomPath(chaos)} HTTP/1.1\r\nHost: ${HOST}\r\n${DROPPING}: 1\r\nContent-Length: 0\r\n\r\n`,
  );
  await delay(chaos.below(12));
  if (chaos.below(2)) socket.destroy();
  else socket.resetAndDestroy();
}

/** Runs Express under autocannon, in rounds, while other clients drop their requests. */
export async function soakExpress(requests: number, seed: number): Promise<void> {
  const chaos = new Chaos(seed);
  const site = new SoakServer(chaos);
  const server = site.app.listen(0, HOST);
  await once(server, 'listening');
  // From here on the server alone must not keep a failed run alive.
  server.unref();
  const { port } = server.address() as AddressInfo;
  const openConnections = promisify(server.getConnections.bind(server));
  const clients = { ok: 0, unavailable: 0, dropped: 0 };
  const heap = new HeapLog();
  console.log('Express under autocannon');

  async function round(): Promise<void> {
    const amount = Math.ceil(requests / ROUNDS);
    let isFiring = true;
    const dropping = crowd(DROPPING_CLIENTS, async () => {
      for (; isFiring; clients.dropped++) await dropOne(chaos, port);
    });
    const result = await autocannon({
      url: `http://${HOST}:${port}`,
      connections: CONNECTIONS,
      amount,
      sampleInt: 100,
      requests: [{ method: 'POST', setupRequest: (request) => ({ ...request, path: randomPath(chaos) }) }],
    });
    isFiring = false;
    await dropping;
    clients.ok += result['2xx'];
    clients.unavailable += result['5xx'];
    assert.equal(
      result['2xx'] + result['5xx'],
      amount,
      `Requests went unanswered, with ${result.errors} errors`,
    );

    const deadline = performance.now() + SETTLE_MS;
    while (site.busy + (await openConnections()) > 0 && performance.now() < deadline) await delay(10);
    assert.deepEqual([...site.faults], []);
    assert.equal(site.busy, 0, 'A handler, a key or a permit is stuck');
    assert.equal(site.moneyMade, 0, 'Transfers overlapped');
    assert.equal(site.counts.handledForSteady, clients.ok, 'A handler ran twice, or for a refused request');
    assert.equal(timerCount(), 0, 'A timer is left');
  }

  for (let count = 0; count < ROUNDS; count++) {
    await watched(
      round(),
      () => site.counts.handledForSteady,
      () => `${site.busy} holds and handlers are stuck`,
    );
    await heap.record();
  }
  server.close();

  const { arrived, handled, refused, droppedInHandler } = site.counts;
  const droppedInLine = arrived - handled - refused;
  console.log(
    `  autocannon: ${figure(clients.ok)} answered 200, ${figure(clients.unavailable)} answered 503, none unanswered`,
  );
  console.log(
    `  ${figure(clients.dropped)} more from clients that dropped: ${figure(droppedInLine)} went while queued and`,
    `never ran, ${figure(droppedInHandler)} were gone when their handler ended`,
  );
  console.log(
    `  left behind: ${site.busy} holds, ${timerCount()} timers; money made or lost: ${site.moneyMade}`,
  );
  heap.reportAndCheck();
  assert.ok(
    droppedInLine > 0 && droppedInHandler > 0,
    'The run was too short for clients to drop at each point',
  );
}
