import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import express from 'express';
import { enableMetrics } from '../../lib/diagnostics/index.js';
import { exclusive, limited } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore, sleep, TimeoutError } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle } from '../express/harness.js';
import { Leases } from '../express/leases.js';
import { listenToChannels } from './channels.js';

const { events } = listenToChannels();
const name = 'route';
const key = () => 'a';
const answer = (_req, res) => sleep(20).then(() => res.end());

test.each([
  ['exclusive', () => [exclusive(answer, { name })]],
  ['exclusive as middleware', () => [exclusive({ name, key }), answer]],
  ['exclusive on shared locks', () => [exclusive(answer, { name, key, locks: new KeyedMutex<string>() })]],
  ['limited', () => [limited(answer, { name, concurrency: 1 })]],
  ['limited with a key', () => [limited(answer, { name, key, concurrency: 1 })]],
  ['limited that sheds', () => [limited(answer, { name, concurrency: 1, shed: true })]],
  ['limited on a shared semaphore', () => [limited(answer, { name, semaphore: new Semaphore(1) })]],
])('a named route publishes each request once: %s', async (_title, handlers) => {
  using _metrics = enableMetrics();
  // Both requests reach the route in one tick, so the second waits for all of the first.
  const arrived: (() => void)[] = [];
  const together = (_req, _res, next) => void (arrived.push(next) === 2 && arrived.forEach((go) => go()));
  const server = express()
    .get('/', together, ...handlers())
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as any).port}`;
  await Promise.all([fetch(url), fetch(url)]).finally(() => server.close().closeAllConnections());

  expect(events.map(([channel, heardName]) => `${channel} ${heardName}`)).toEqual(
    ['acquire', 'release', 'acquire', 'release'].map((channel) => `${channel} route`),
  );
  // The first hold, the second wait and the second hold.
  for (const [, , ms] of events.slice(1)) expect(ms).toBeGreaterThanOrEqual(15);
});

onEachExpress('a named route that fails a wait', (newSite) => {
  function listenToRejects() {
    const heard: any[] = [];
    const record = (event: unknown) => heard.push(event);
    subscribe('unpark:reject', record);
    return { heard, [Symbol.dispose]: () => void unsubscribe('unpark:reject', record) };
  }

  test.each([
    ['its own lock', 'KeyedMutex', (options) => exclusive(options)],
    ['its own lock, for two keys', 'KeyedMutex', (options) => exclusive({ ...options, key: () => [1, 2] })],
    ['its own permits', 'Semaphore', (options) => limited({ ...options, key, concurrency: 1 })],
    ['shared locks', 'exclusive', (options) => exclusive({ ...options, locks: new KeyedMutex<string>() })],
    ['a shared semaphore', 'limited', (options) => limited({ ...options, semaphore: new Semaphore(1) })],
    ['leases', 'exclusive', (options) => exclusive({ ...options, locks: new Leases() })],
  ])('on %s publishes each failure once, with its reason', async (_what, kind, make: any) => {
    fakeClock();
    using _metrics = enableMetrics();
    using rejects = listenToRejects();
    const site = newSite();
    site.app.use(
      make({ name, timeout: 100, maxWaiters: 2, holdTimeout: 10 }),
      manualHandlers().callbackStyle,
    );
    await site.send();
    await site.send();
    const leaver = await site.send();
    await site.send();
    await elapse(40);
    await leaver.drop();
    await elapse(60);
    expect(rejects.heard).toEqual([
      { kind, name, reason: 'overload', waitTime: expect.closeTo(0) },
      { kind, name, reason: 'abort', waitTime: expect.closeTo(40) },
      { kind, name, reason: 'timeout', waitTime: expect.closeTo(100) },
    ]);
  });

  test("counts cancelWaiters as an abort, whatever its error, and the lock's own limit as overload", async () => {
    using _metrics = enableMetrics();
    using rejects = listenToRejects();
    const site = newSite();
    const semaphore = new Semaphore(0, { maxWaiters: 1 });
    site.app.use(limited({ name, semaphore }));
    for (let sent = 0; sent < 2; sent++) await site.send();
    semaphore.cancelWaiters(new TimeoutError('shutting down'));
    await settle();
    expect(rejects.heard).toMatchObject([{ reason: 'overload' }, { reason: 'abort' }]);
  });
});
