// A request that meets one wrapper twice, as when NestJS applies a middleware for two routes that both match.
import { describe, expect, it } from '@jest/globals';
import type { Request } from 'express';
import { exclusive, guardOf, limited } from '../../lib/express/index.js';
import { IllegalStateError, KeyedMutex, Semaphore } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle } from './harness.js';
import { Leases } from './leases.js';

const key = (req: Request) => String(req.params.id);

onEachExpress('a wrapper that is met twice', (newSite) => {
  describe.each<[string, (...handler: any[]) => any]>([
    ['exclusive', (...handler) => (exclusive as any)(...handler, { key })],
    ['limited', (...handler) => (limited as any)(...handler, { key, concurrency: 1 })],
    ['exclusive on leases', (...handler) => (exclusive as any)(...handler, { key, locks: new Leases() })],
  ])('%s', (_name, make) => {
    it('as middleware takes one hold, and keeps it until the response has ended', async () => {
      const site = newSite();
      const { callbackStyle, calls } = manualHandlers();
      const middleware = make();
      site.app.get('/:id/pay', middleware).get('/:id/:action', middleware, callbackStyle);
      const first = await site.send('/a/pay');
      await site.send('/a/pay');
      expect(calls).toHaveLength(1);
      await calls[0]!.answer();
      expect({ status: await first.status(), started: calls.length }).toEqual({ status: 200, started: 2 });
    });

    it('around a handler keeps its one hold until both calls have finished', async () => {
      const site = newSite();
      const { promising, calls, urls } = manualHandlers();
      const wrapper = make(promising);
      site.app.get('/:id', wrapper, wrapper);
      for (const path of ['/a?1', '/a?2']) await site.send(path);
      const guard = guardOf(calls[0]!.req);
      calls[0]!.next();
      calls[0]!.resolve();
      await settle();
      expect(urls()).toEqual(['/a?1', '/a?1']);
      expect(guardOf(calls[1]!.req)).toBe(guard);
      await calls[1]!.answer();
      expect(urls()).toEqual(['/a?1', '/a?1', '/a?2']);
    });
  });

  it('takes another key as usual, and refuses a set of keys that it holds only in part', async () => {
    const site = newSite();
    const locks = new KeyedMutex<string>();
    const keys = [['a', 'b'], 'b', 'c', ['a', 'd']];
    const held: number[] = [];
    const steps = [
      exclusive({ locks, key: () => keys.shift()! }),
      (_req, _res, next) => (held.push(locks.size), next()),
    ];
    site.app.use(steps, steps, steps, steps);
    await site.send();
    expect({ held, errors: site.errors }).toEqual({
      held: [2, 2, 3],
      errors: [expect.any(IllegalStateError)],
    });
  });

  it('is not two wrappers on one semaphore, which take a permit each', async () => {
    const site = newSite();
    const semaphore = new Semaphore(2);
    site.app.use(limited({ semaphore }), limited({ semaphore }), () => {});
    await site.send();
    expect(semaphore.availablePermits).toBe(0);
  });

  it('waits again if the request has released its hold', async () => {
    const site = newSite();
    const semaphore = new Semaphore(1);
    const permit = limited({ semaphore });
    site.app.use(
      permit,
      (req, _res, next) => (guardOf(req)!.release(), next()),
      permit,
      () => {},
    );
    await site.send();
    expect(semaphore.availablePermits).toBe(0);
  });

  it('passes one error at its holdTimeout', async () => {
    fakeClock();
    const site = newSite();
    const lock = exclusive({ holdTimeout: 100 });
    const errors: unknown[] = [];
    const record = (error: unknown, _req: any, _res: any, _next: any) => errors.push(error);
    site.app.use(lock, lock, () => {}, record, record);
    await site.send();
    await elapse(200);
    expect(errors).toHaveLength(1);
  });
});
