import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import express, { type Express } from 'express';
import { enableDiagnostics, formatSnapshot, snapshot } from '../../lib/diagnostics/index.js';
import { exclusive, guardOf, limited } from '../../lib/express/index.js';
import { DeadlockError } from '../../lib/index.js';
import { deferred, track } from '../support/async.js';
import { aborted, describeRedis, failure, Rig } from './support/rig.js';

describeRedis('with the rest of the package', () => {
  const rig = new Rig();

  async function serve(app: Express) {
    const server = app.listen(0, '127.0.0.1');
    rig.defer(() => server.close().closeAllConnections());
    await once(server, 'listening');
    return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  }

  function diagnose() {
    const diagnostics = enableDiagnostics({ deadlockAfter: 20, rejectDeadlocks: true, onDeadlock() {} });
    rig.defer(() => diagnostics[Symbol.dispose]());
  }

  test('two apps share a cap, and one that waits too long answers 503', async () => {
    const [entered, finish] = [deferred(), deferred()];
    const urls: string[] = [];
    for (const timeout of [30_000, 20]) {
      const handler = limited(
        async (req: express.Request, res: express.Response) => {
          entered.resolve();
          await finish.promise;
          res.json(guardOf(req)!.fence);
        },
        { semaphore: await rig.semaphore(1), timeout },
      );
      urls.push(await serve(express().get('/', handler)));
    }
    const first = fetch(urls[0]!);
    await entered.promise;
    expect((await fetch(urls[1]!)).status).toBe(503);
    finish.resolve();
    expect(await (await first).json()).toBeGreaterThan(0);
    await rig.idle();
  });

  test('a client that leaves while queued gives up its place on Redis', async () => {
    const locks = await rig.locks();
    let calls = 0;
    const handler = exclusive((_req: express.Request, res: express.Response) => res.json(++calls), { locks });
    const url = await serve(express().get('/', handler));
    const guard = await locks.lock('');
    const leave = new AbortController();
    const abandoned = failure(fetch(url, { signal: leave.signal }));
    await rig.queued(1);
    leave.abort();
    await Promise.all([abandoned, rig.queued(0)]);
    await guard.release();
    expect(await (await fetch(url)).json()).toBe(1);
  });

  test("a lost lease reaches the handler's guard, and the app's error handler", async () => {
    const locks = await rig.locks({ lease: 600 });
    const handler = async (req: express.Request) => {
      const { signal } = guardOf(req)!;
      await rig.admin.flushall();
      throw await aborted(signal);
    };
    const report: express.ErrorRequestHandler = (error, _req, res, _next) => res.status(500).json(error.name);
    const url = await serve(express().get('/', exclusive(handler, { locks })).use(report));
    expect(await (await fetch(url)).json()).toBe('LeaseLostError');
  });

  test('diagnostics shows local holders and waiters, and finds a task that waits for itself', async () => {
    diagnose();
    const locks = await rig.locks({ name: 'accounts' });
    const guard = await locks.lock('k');
    const waiting = locks.withLock('k', () => failure(locks.lock('k')));
    expect(formatSnapshot(snapshot())).toMatch(/RedisKeyedMutex "accounts"[^]*integration\.spec\.ts/);
    await guard.release();
    expect(await waiting).toBeInstanceOf(DeadlockError);
    expect(formatSnapshot(snapshot())).not.toContain('accounts');
    await rig.idle();
  });

  test('diagnostics sees no deadlock where another process can give a permit back', async () => {
    const remote = await (await rig.semaphore(2)).acquire();
    diagnose();
    const semaphore = await rig.semaphore(2);
    const nested = semaphore.withPermit(() => semaphore.withPermit(() => 'entered'));
    const outcome = track(nested);
    await rig.queued(1);
    await delay(100);
    expect(outcome.state).toBe('pending');
    await remote.release();
    expect(await nested).toBe('entered');
  });
});
