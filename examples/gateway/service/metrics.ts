// Gives Prometheus the waits, holds and failed waits of every lock, limiter, route and throttle that has a name.
import { subscribe } from 'node:diagnostics_channel';
import type { Request, Response } from 'express';
import { Counter, Histogram, register } from 'prom-client';
import { type AcquireEvent, enableMetrics, type RejectEvent, type ReleaseEvent } from 'unpark/diagnostics';

const shape = { labelNames: ['name'], buckets: [0.01, 0.1, 0.5, 1, 5, 30] };
const waits = new Histogram({ name: 'unpark_wait_seconds', help: 'From the call to the grant', ...shape });
const holds = new Histogram({ name: 'unpark_hold_seconds', help: 'From the grant to the release', ...shape });
const failures = new Counter({
  name: 'unpark_failed_waits_total',
  help: 'Waits that ended without a grant',
  labelNames: ['name', 'reason'],
});

enableMetrics();
subscribe('unpark:acquire', (event) => {
  const { name, waitTime } = event as AcquireEvent;
  waits.observe({ name }, waitTime / 1000);
});
subscribe('unpark:release', (event) => {
  const { name, holdTime } = event as ReleaseEvent;
  holds.observe({ name }, holdTime / 1000);
});
subscribe('unpark:reject', (event) => {
  const { name, reason } = event as RejectEvent;
  failures.inc({ name, reason });
});

export async function sendMetrics(_req: Request, res: Response): Promise<void> {
  res.type(register.contentType).send(await register.metrics());
}
