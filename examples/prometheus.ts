// Wait and hold histograms, and a count of failed waits, for Prometheus. It calls its own route, prints a scrape
// and exits. With --serve it only prints its address, and stays up.
import assert from 'node:assert/strict';
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import express from 'express';
import { Counter, Histogram, register } from 'prom-client';
import { createLimiter, sleep } from 'unpark';
import { type AcquireEvent, enableMetrics, type RejectEvent, type ReleaseEvent } from 'unpark/diagnostics';
import { exclusive, limited } from 'unpark/express';

enableMetrics();

const shape = { labelNames: ['kind', 'name'], buckets: [0.001, 0.01, 0.1, 1, 10] };
const waits = new Histogram({ name: 'unpark_wait_seconds', help: 'From the call to the grant', ...shape });
const holds = new Histogram({ name: 'unpark_hold_seconds', help: 'From the grant to the release', ...shape });
const failures = new Counter({
  name: 'unpark_failed_waits_total',
  help: 'Waits that ended in a timeout, an overload or an abort',
  labelNames: ['kind', 'name', 'reason'],
});

subscribe('unpark:acquire', (event) => {
  const { kind, name, waitTime } = event as AcquireEvent;
  waits.observe({ kind, name }, waitTime / 1000);
});
subscribe('unpark:release', (event) => {
  const { kind, name, holdTime } = event as ReleaseEvent;
  holds.observe({ kind, name }, holdTime / 1000);
});
subscribe('unpark:reject', (event) => {
  const { kind, name, reason } = event as RejectEvent;
  failures.inc({ kind, name, reason });
});

// Only what has a name is published. Keys never are, so the labels stay few.
const database = createLimiter({ name: 'database', concurrency: 2 });
const pay: express.RequestHandler<{ id: string }> = async (_req, res) => {
  await database(() => sleep(20));
  res.send('paid');
};

// One report at a time, and none may wait.
const buildReport: express.RequestHandler = async (_req, res) => {
  await sleep(50);
  res.send('report');
};
const report = limited(buildReport, { name: 'report', concurrency: 1, maxWaiters: 0 });
const answerError: express.ErrorRequestHandler = (error, _req, res, _next) =>
  void res.sendStatus(error.status ?? 500);

const server = express()
  .post('/accounts/:id/pay', exclusive(pay, { name: 'pay', key: (req) => req.params.id }))
  .get('/report', report)
  .get('/metrics', async (_req, res) => void res.type(register.contentType).send(await register.metrics()))
  .use(answerError)
  .listen(0, '127.0.0.1');
await once(server, 'listening');
const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
console.log(origin);

if (!process.argv.includes('--serve')) {
  await Promise.all([1, 1, 2].map((id) => fetch(`${origin}/accounts/${id}/pay`, { method: 'POST' })));
  await Promise.all([1, 2].map(() => fetch(`${origin}/report`)));
  const scrape = await (await fetch(`${origin}/metrics`)).text();
  console.log(scrape);
  assert.match(scrape, /^unpark_hold_seconds_count\{.*name="pay"\} 3$/m);
  server.close();
}
