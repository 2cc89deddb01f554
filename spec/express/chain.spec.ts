// The middleware form, alone and around other wrappers.
import { describe, expect, it, jest } from '@jest/globals';
import type { Request } from 'express';
import { exclusive, guardOf, limited } from '../../lib/express/index.js';
import { IllegalStateError, KeyedMutex, Semaphore } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle } from './harness.js';
import { Leases } from './leases.js';

onEachExpress('the middleware form', (newSite) => {
  const setUp = () => {
    fakeClock();
    const site = newSite();
    return { site, app: site.app, locks: new KeyedMutex<string>(), ...manualHandlers() };
  };

  it.each([
    ['exclusive()', () => exclusive()],
    ['exclusive({})', () => exclusive({})],
    ['limited', () => limited({ concurrency: 1 })],
  ])('%s covers all that follows, until the response has ended', async (_name, make) => {
    const { site, app, promising, callbackStyle, calls, urls } = setUp();
    app.use(make(), callbackStyle, promising);
    for (const path of ['/a', '/b']) await site.send(path);
    calls[0]!.next();
    calls[1]!.resolve();
    await elapse(1000);
    expect(urls()).toEqual(['/a', '/a']);
    expect(guardOf(calls[1]!.req)!.released).toBe(false);
    await calls[1]!.answer();
    expect(urls()).toEqual(['/a', '/a', '/b']);
  });

  it('is what a wrapped handler that only calls next is not', async () => {
    const { site, app, promising, calls } = setUp();
    app.use(
      exclusive((_req, _res, next) => next()),
      promising,
    );
    for (const path of ['/a', '/b']) await site.send(path);
    expect(calls).toHaveLength(2);
  });

  it('takes its key from the mount path', async () => {
    const { site, app, promising, urls } = setUp();
    app.use('/:id', exclusive({ key: (req: Request) => req.params.id! }), promising);
    for (const path of ['/a/1', '/a/2', '/b/1']) await site.send(path);
    expect(urls()).toEqual(['/a/1', '/b/1']);
  });

  it.each([
    [new Error('failed'), 500],
    [undefined, 404],
  ])('releases when Express answers for the chain (%#)', async (error, status) => {
    const { site, app, locks, callbackStyle, calls } = setUp();
    app.use(exclusive({ locks }), callbackStyle);
    const client = await site.send();
    calls[0]!.next(error);
    expect([await client.status(), locks.size]).toEqual([status, 0]);
  });

  it.each(['end', 'grace'])('holds after a disconnect until the %s', async (what) => {
    const { site, app, locks, promising, calls } = setUp();
    app.use(exclusive({ locks, disconnectGrace: 50 }), promising);
    await (await site.send()).drop();
    calls[0]!.resolve();
    await elapse(49);
    expect(locks.size).toBe(1);
    await (what === 'end' ? calls[0]!.answer() : elapse(1));
    expect([locks.size, jest.getTimerCount()]).toEqual([0, 0]);
  });

  it('gives a wrapped handler after it the very response that its wrapper was given', async () => {
    const { site, app, promising, calls } = setUp();
    const inner = limited(promising, { concurrency: 1 });
    app.use(exclusive(), (req, res, next) => inner(req, Object.create(res), next));
    await site.send();
    expect(Object.getPrototypeOf(calls[0]!.res)).toBe(calls[0]!.req.res);
  });

  it('does not ask for the key of a client that has left', async () => {
    const { site, app, callbackStyle, calls } = setUp();
    const key = jest.fn(() => 'key');
    app.use(callbackStyle, exclusive({ key }));
    await (await site.send()).drop();
    calls[0]!.next();
    expect(key).not.toHaveBeenCalled();
  });

  it('refuses a key that it holds for the request already', async () => {
    const { site, app, locks, promising } = setUp();
    app.use(exclusive({ locks }), exclusive(promising, { locks, key: () => ['', 'other'] }));
    expect([await (await site.send()).status(), locks.size]).toEqual([500, 0]);
    expect(site.errors).toEqual([expect.any(IllegalStateError)]);
    expect(site.errors[0].message).toMatch(/^exclusive\(promising\) needs a key that its request holds/);
  });

  it('lets a request take a key again that it has released', async () => {
    const { site, app, locks, callbackStyle, calls } = setUp();
    const permit = limited({ concurrency: 2 });
    app.use(exclusive({ locks }), callbackStyle, exclusive({ locks }), permit, permit, callbackStyle);
    await site.send();
    guardOf(calls[0]!.req)!.release();
    calls[0]!.next();
    await settle();
    expect([calls.length, site.errors]).toEqual([2, []]);
  });

  describe('around another wrapper', () => {
    it.each(['waits there', 'is on its way there'])(
      'releases at once when the client leaves as it %s',
      async (where) => {
        const { site, app, locks, callbackStyle, calls } = setUp();
        app.use(exclusive({ locks }), callbackStyle, limited({ semaphore: new Semaphore(0) }));
        const client = await site.send();
        const { req, next } = calls[0]!;
        if (where === 'waits there') {
          const outer = guardOf(req);
          next();
          expect(guardOf(req)).toBe(outer);
        }
        await client.drop();
        if (where !== 'waits there') next();
        await settle();
        expect([locks.size, site.errors, jest.getTimerCount()]).toEqual([0, [], 0]);
      },
    );

    it("goes by that one's promise after a disconnect, past its own grace", async () => {
      const { site, app, locks, promising, calls } = setUp();
      app.use(exclusive({ locks, disconnectGrace: 50 }), limited(promising, { concurrency: 9 }));
      await (await site.send()).drop();
      await elapse(1000);
      expect(locks.size).toBe(1);
      calls[0]!.resolve();
      await settle();
      expect(locks.size).toBe(0);
    });

    it('does not wait out its grace when that promise has settled', async () => {
      const { site, app, locks, promising, calls } = setUp();
      app.use(exclusive({ locks }), limited(promising, { concurrency: 9 }));
      await (await site.send()).drop();
      calls[0]!.resolve();
      await settle();
      expect(locks.size).toBe(0);
    });

    it("keeps its own grace when that one's is over", async () => {
      const { site, app, locks, callbackStyle } = setUp();
      app.use(exclusive({ locks }), limited(callbackStyle, { concurrency: 9, disconnectGrace: 0 }));
      await (await site.send()).drop();
      await elapse(1000);
      expect(locks.size).toBe(1);
    });

    it('holds on when that one has passed the request on', async () => {
      const { site, app, locks, promising, callbackStyle, calls } = setUp();
      app.use(exclusive({ locks }), limited(promising, { concurrency: 9 }), callbackStyle);
      await site.send();
      calls[0]!.next();
      calls[0]!.resolve();
      await settle();
      expect([calls.length, locks.size]).toEqual([2, 1]);
    });

    it('holds until the error handler has answered for that one', async () => {
      const { site, app, locks } = setUp();
      app.use(exclusive({ locks }), limited({ semaphore: new Semaphore(0), timeout: 0 }));
      app.use((error: unknown, _req: any, _res: any, next: any) => setTimeout(next, 10, error));
      await site.send();
      expect(locks.size).toBe(1);
      await elapse(10);
      expect(locks.size).toBe(0);
    });

    it('is not abandoned with that one', async () => {
      const { site, app, callbackStyle, calls } = setUp();
      const inner = new Leases();
      app.use(exclusive(), callbackStyle, exclusive({ locks: inner }), callbackStyle);
      await site.send();
      const outer = guardOf(calls[0]!.req)!;
      calls[0]!.next();
      await settle();
      inner.lose(new Error('lease lost'));
      expect([guardOf(calls[1]!.req)!.signal.aborted, outer.signal.aborted]).toEqual([true, false]);
    });

    it('reports a lost lease once, and lets nothing further start', async () => {
      const { site, app, callbackStyle, calls } = setUp();
      const [locks, lost, later] = [new Leases(), new Error('lease lost'), [] as unknown[]];
      app.use(exclusive({ locks }), callbackStyle, limited({ concurrency: 1 }), callbackStyle);
      const client = await site.send();
      app.use((error: unknown, _req: any, _res: any, _next: any) => later.push(error));
      locks.lose(lost);
      calls[0]!.next();
      expect(await client.status()).toBe(500);
      expect([calls.length, site.errors, later]).toEqual([1, [lost], []]);
    });
  });

  it('in a wrapped router does not keep that one held for what follows the router', async () => {
    const { site, app, locks, promising, calls } = setUp();
    const router = site.express.Router().use(limited({ concurrency: 1 }));
    app.use(exclusive(router, { locks }), exclusive(promising, { locks }));
    await site.send();
    await settle();
    expect(calls).toHaveLength(1);
  });
});
