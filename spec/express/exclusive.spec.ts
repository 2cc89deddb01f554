import { describe, expect, it } from '@jest/globals';
import type { Request, Response } from 'express';
import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { exclusive, limited } from '../../lib/express/index.js';
import { IllegalStateError, KeyedMutex, Semaphore } from '../../lib/index.js';
import { manualHandlers, onEachExpress, requestText, settle } from './harness.js';

const byId = (req: Request) => req.params.id!;

onEachExpress('exclusive', (newSite) => {
  const setUp = () => {
    const site = newSite();
    return { site, app: site.app, locks: new KeyedMutex<string>(), ...manualHandlers() };
  };

  it('runs one key in order of arrival, and other keys beside it', async () => {
    const { site, app, locks, promising, calls, urls } = setUp();
    app.get('/:id', exclusive(promising, { key: byId, locks }));
    for (const path of ['/a?1', '/a?2', '/b', '/a?3']) await site.send(path);
    expect(urls()).toEqual(['/a?1', '/b']);
    for (const call of calls) await call.answer();
    expect(urls()).toEqual(['/a?1', '/b', '/a?2', '/a?3']);
    expect(locks.size).toBe(0);
  });

  it('excludes across routes only if they share locks', async () => {
    const { site, app, locks, promising, urls } = setUp();
    for (const path of ['/shared1', '/shared2']) app.get(path, exclusive(promising, { locks }));
    for (const path of ['/own1', '/own2']) app.get(path, exclusive(promising));
    for (const path of ['/shared1', '/shared2', '/own1', '/own2', '/own1']) await site.send(path);
    expect(urls()).toEqual(['/shared1', '/own1', '/own2']);
    expect(locks.isLocked('')).toBe(true);
  });

  it('takes 1 and "1" for one key, which code outside a route can hold too', async () => {
    const { site, app, locks, promising, calls } = setUp();
    app.post('/', site.express.json(), exclusive(promising, { key: (req) => req.body.key, locks }));
    const outside = await locks.lock('1');
    for (const key of [1, '1', [1, '1']]) await site.send('/', 'POST', JSON.stringify({ key }));
    expect(calls).toHaveLength(0);
    outside.release();
    await settle();
    for (const expected of [1, 2, 3]) {
      expect(calls).toHaveLength(expected);
      await calls.at(-1)!.answer();
    }
  });

  it('keeps awkward keys apart', async () => {
    const { site, app, promising, calls } = setUp();
    app.post('/', site.express.json(), exclusive(promising, { key: (req) => req.body.key }));
    const keys = ['', ' ', '__proto__', 'constructor', 'a,b', ['a', 'b'], 'é', 'a\nb', 0];
    for (const key of keys) await site.send('/', 'POST', JSON.stringify({ key }));
    expect(calls).toHaveLength(keys.length);
  });

  it('does not deadlock on keys in opposite orders', async () => {
    const { site, app, locks, promising, calls, urls } = setUp();
    app.get('/:keys', exclusive(promising, { key: (req) => [...req.params.keys!], locks }));
    for (const path of ['/a', '/b', '/ab', '/ba']) await site.send(path);
    await calls[0]!.answer();
    expect(calls).toHaveLength(2);
    await calls[1]!.answer();
    expect(urls()).toEqual(['/a', '/b', '/ab']);
    await calls[2]!.answer();
    await calls[3]!.answer();
    expect(locks.size).toBe(0);
  });

  it('refuses a key that is not text or a finite number, and locks nothing', async () => {
    const { site, app, locks, promising, calls } = setUp();
    const keys = [
      undefined,
      null,
      NaN,
      Infinity,
      true,
      1n,
      {},
      Promise.resolve('a'),
      [],
      ['a', null],
      [['a']],
      Array(1),
    ];
    app.get('/:id', exclusive(promising, { key: (req) => keys[Number(req.params.id)] as any, locks }));
    for (const index of keys.keys()) {
      expect(await (await site.send(`/${index}`)).status()).toBe(500);
      expect(site.errors[index]).toBeInstanceOf(TypeError);
      expect(site.errors[index].message).toMatch(/^key must .*, got /);
    }
    expect([calls.length, locks.size]).toEqual([0, 0]);
  });

  it.each([new RangeError('no such account'), undefined])('fails when key throws %#', async (thrown) => {
    const { site, app, promising, calls } = setUp();
    const key = () => {
      throw thrown;
    };
    app.get('/', exclusive(promising, { key }), promising);
    expect(await (await site.send()).status()).toBe(500);
    expect(site.errors).toEqual([thrown ?? expect.any(Error)]);
    expect(calls).toEqual([]);
  });

  it('lets a request take the same key again after next()', async () => {
    const { site, app, locks, promising, calls } = setUp();
    app.get('/', exclusive(promising, { locks }), exclusive(promising, { locks }));
    const client = await site.send();
    calls[0]!.next();
    await settle();
    expect(calls).toHaveLength(1);
    calls[0]!.resolve();
    await settle();
    await calls[1]!.answer();
    expect(await client.status()).toBe(200);
  });

  it('fails at once, rather than hang, when a request nests its own key', async () => {
    const { site, app, locks, promising, calls, urls } = setUp();
    const inner = site.express.Router().get('/:id', exclusive(promising, { key: byId, locks }));
    app.use(exclusive(inner, { key: () => ['x', 'held'], locks }));
    expect(await (await site.send('/held')).status()).toBe(500);
    expect(site.errors).toEqual([expect.any(IllegalStateError)]);
    await site.send('/other');
    expect(urls()).toEqual(['/other']);
    await calls[0]!.answer();
  });

  it("runs each handler in its own request's async context", async () => {
    const { site, app, promising, calls } = setUp();
    const storage = new AsyncLocalStorage<string>();
    const seen: unknown[] = [];
    app.use((req, _res, next) => storage.run(req.url, next));
    app.use(
      exclusive(
        (req: Request, res: Response) => (seen.push(storage.getStore()), promising(req, res, () => {})),
      ),
    );
    for (const path of ['/a', '/b', '/c']) await site.send(path);
    for (const call of calls) await call.answer();
    expect(seen).toEqual(['/a', '/b', '/c']);
    storage.disable();
  });

  it('loses no update and leaves nothing held, while pipelining clients come and go', async () => {
    const { site, app, locks } = setUp();
    const semaphore = new Semaphore(2);
    const counts: Record<string, number> = { a: 0, b: 0, c: 0 };
    let increments = 0;
    const increment = async (req: Request, res: Response) => {
      for (const key of req.params.keys!) {
        const before = counts[key]!;
        await nextTurn();
        counts[key] = before + 1;
        increments++;
      }
      res.end();
    };
    app.get(
      '/:keys',
      exclusive(limited(increment, { semaphore }), { key: (req) => [...req.params.keys!], locks }),
    );
    const stayers = [];
    for (let index = 0; index < 12; index++) {
      const paths = ['/ab', '/c', '/ba', '/ca', '/b', '/a'];
      const client = await site.write(await site.connect(), ...paths.map((path) => requestText(path)));
      if (index % 3) stayers.push(client);
      else await client.drop();
    }
    for (const client of stayers) expect(await client.status(5)).toBe(200);
    expect(increments).toBeGreaterThanOrEqual(stayers.length * 9);
    expect(counts.a! + counts.b! + counts.c!).toBe(increments);
    expect([locks.size, semaphore.availablePermits, site.errors]).toEqual([0, 2, []]);
  });
});

describe('exclusive, given bad arguments', () => {
  const handler = () => {};
  it.each<[any, any, ErrorConstructor, RegExp]>([
    [undefined, {}, TypeError, /handler must be a function, got undefined/],
    [(_e: any, _q: any, _s: any, _n: any) => {}, {}, TypeError, /handler must take .* got 4/],
    [handler, 5, TypeError, /options must be an options object, got 5/],
    [handler, null, TypeError, /options must be/],
    [handler, { key: 'id' }, TypeError, /key must be a function, got "id"/],
    [handler, { locks: null }, TypeError, /locks must be a KeyedMutex/],
    [handler, { locks: new Semaphore(1) }, TypeError, /locks must be a KeyedMutex/],
    [handler, { timeout: '5' }, TypeError, /timeout must be a number, got "5"/],
    [handler, { timeout: NaN }, RangeError, /timeout .* NaN/],
    [handler, { maxWaiters: -1 }, RangeError, /maxWaiters .* -1/],
    [handler, { maxWaiters: 1.5 }, RangeError, /maxWaiters .* 1.5/],
    [handler, { disconnectGrace: -1 }, RangeError, /disconnectGrace .* -1/],
  ])('throws when the route is made (%#)', (fn, options, Kind, message) => {
    expect(() => exclusive(fn, options)).toThrow(Kind);
    expect(() => exclusive(fn, options)).toThrow(message);
  });
});
