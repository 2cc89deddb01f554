// A debug route that shows who holds and who waits, and wait-time percentiles from the channel events.
import assert from 'node:assert/strict';
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { createHistogram, type RecordableHistogram } from 'node:perf_hooks';
import express from 'express';
import { Mutex, sleep } from 'unpark';
import { type AcquireEvent, enableDiagnostics, formatSnapshot, toMermaid } from 'unpark/diagnostics';

enableDiagnostics();

const waits = new Map<string, RecordableHistogram>();
subscribe('unpark:acquire', (message) => {
  const { name, waitTime } = message as AcquireEvent;
  if (!waits.has(name)) waits.set(name, createHistogram());
  // A histogram takes whole numbers from 1, so it counts microseconds.
  waits.get(name)!.record(Math.max(1, Math.round(waitTime * 1000)));
});

// These routes show keys and file paths: in production, put them behind authentication.
const app = express();
app.get('/debug/locks', (_req, res) => void res.type('text').send(formatSnapshot()));
app.get('/debug/locks.mmd', (_req, res) => void res.type('text').send(toMermaid()));
app.get('/debug/waits', (_req, res) => {
  const percentiles = [...waits].map(([name, times]) => ({
    name,
    count: times.count,
    p50: times.percentile(50) / 1000,
    p99: times.percentile(99) / 1000,
  }));
  res.json(percentiles);
});
const server = app.listen(0, '127.0.0.1');
await once(server, 'listening');
const get = (path: string): Promise<Response> =>
  fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`);

const ledger = new Mutex({ name: 'ledger' });
const stuck = await ledger.lock();
const writes = [1, 2, 3].map(() => ledger.withLock(() => sleep(10)));

const report = await (await get('/debug/locks')).text();
console.log(report);
assert.match(report, /Mutex "ledger": 1 holding, 3 waiting/);
assert.match(await (await get('/debug/locks.mmd')).text(), /^flowchart/);

stuck.release();
await Promise.all(writes);
const [times] = (await (await get('/debug/waits')).json()) as { count: number; p99: number }[];
console.log(times);
assert.equal(times?.count, 4);
assert.ok(times.p99 >= 19);
server.close();
