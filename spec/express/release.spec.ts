import { describe, expect, it, jest } from '@jest/globals';
import type { Request, Response } from 'express';
import { ServerResponse } from 'node:http';
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { exclusive, limited, type RouteOptions } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { flush } from '../support/async.js';
import { fakeClock, manualHandlers, onEachExpress, requestText, settle, until } from './harness.js';

/** Each wrapper with room for one request, and a way to see whether that room is taken. */
const wrappers = {
  exclusive() {
    const locks = new KeyedMutex<string>();
    return {
      wrap: (handler: any, options?: RouteOptions) => exclusive(handler, { locks, ...options }),
      held: () => locks.size > 0,
      queued: () => locks.queueLength,
    };
  },
  limited() {
    const semaphore = new Semaphore(1);
    return {
      wrap: (handler: any, options?: RouteOptions) => limited(handler, { semaphore, ...options }),
      held: () => semaphore.availablePermits < 1,
      queued: () => semaphore.queueLength,
    };
  },
  'exclusive around limited'() {
    const [outer, inner] = [wrappers.exclusive(), wrappers.limited()];
    return {
      wrap: (handler: any, options?: RouteOptions) => outer.wrap(inner.wrap(handler, options), options),
      held() {
        expect(inner.held()).toBe(outer.held());
        return outer.held();
      },
      queued: outer.queued,
    };
  },
};

describe.each(Object.entries(wrappers))('%s', (_name, makeWrapper) => {
  onEachExpress('when the hold ends', (newSite) => {
    const setUp = () => {
      const site = newSite();
      return { site, app: site.app, ...makeWrapper(), ...manualHandlers() };
    };

    it('holds after the response until the promise has settled', async () => {
      const { site, app, wrap, promising, calls } = setUp();
      app.get('/', wrap(promising));
      const first = await site.send();
      await site.send();
      calls[0]!.res.json({});
      expect(await first.status()).toBe(200);
      expect(calls).toHaveLength(1);
      calls[0]!.resolve();
      await settle();
      expect(calls).toHaveLength(2);
    });

    it.each(['promising', 'callbackStyle'] as const)(
      'holds a %s handler until it responds',
      async (style) => {
        const { site, app, wrap, held, calls, ...handlers } = setUp();
        app.get('/', wrap(handlers[style]));
        await site.send();
        calls[0]!.resolve();
        calls[0]!.res.write('part');
        await settle();
        expect(held()).toBe(true);
        calls[0]!.res.end();
        await flush();
        expect(held()).toBe(false);
      },
    );

    it.each([
      [undefined, 201],
      ['route', 202],
      ['router', 203],
      ['an error', 500],
    ])('releases on next(%s), and passes it on', async (argument, status) => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      const answer = (code: number) => (_req: Request, res: Response) => void res.status(code).flushHeaders();
      app.use(site.express.Router().get('/', wrap(callbackStyle), answer(201)).get('/', answer(202)));
      app.use(answer(203));
      const client = await site.send();
      calls[0]!.next(argument);
      expect(await client.status()).toBe(status);
      expect(held()).toBe(false);
    });

    it('holds after next() until the promise has settled, without delaying the next handler', async () => {
      const { site, app, wrap, held, promising, calls } = setUp();
      app.get('/', wrap(promising), (_req, res) => void res.end());
      const client = await site.send();
      calls[0]!.next();
      expect(await client.status()).toBe(200);
      expect(held()).toBe(true);
      calls[0]!.resolve();
      await settle();
      expect(held()).toBe(false);
    });

    const failings = {
      throws: (error: unknown) => () => {
        throw error;
      },
      rejects: (error: unknown) => () => Promise.reject(error),
    };
    describe.each(Object.entries(failings))('a handler that %s', (_how, failWith) => {
      it('releases, and its error reaches next once and unchanged', async () => {
        const { site, app, wrap, held } = setUp();
        const error = Object.freeze(new Error('failed'));
        app.get('/', wrap(failWith(error)));
        expect(await (await site.send()).status()).toBe(500);
        expect(site.errors).toHaveLength(1);
        expect(site.errors[0]).toBe(error);
        expect(held()).toBe(false);
      });

      it('does not fall through to the next handler with a falsy value', async () => {
        const { site, app, wrap, held, promising, calls } = setUp();
        const falsy = [undefined, null, 0, '', false];
        falsy.forEach((value, index) => app.get(`/${index}`, wrap(failWith(value)), promising));
        for (const index of falsy.keys()) expect(await (await site.send(`/${index}`)).status()).toBe(500);
        expect(site.errors[1].message).toMatch(/failed with null/);
        expect(calls).toEqual([]);
        expect(held()).toBe(false);
      });
    });

    it('does not swallow a rejection that comes after the response', async () => {
      const { site, app, wrap, held, promising, calls } = setUp();
      app.get('/', wrap(promising));
      await site.send();
      calls[0]!.res.end();
      calls[0]!.reject('late');
      await settle();
      expect(site.errors).toEqual(['late']);
      expect(held()).toBe(false);
    });

    it('keeps the hold when res.end throws', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/', wrap(callbackStyle));
      await site.send();
      expect(() => calls[0]!.res.end(42)).toThrow(/chunk/);
      await settle();
      expect(held()).toBe(true);
      await calls[0]!.answer();
      expect(held()).toBe(false);
    });

    it('sees a response ended through the original method', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/', wrap(callbackStyle));
      const client = await site.send();
      Reflect.apply(ServerResponse.prototype.end, calls[0]!.res, []);
      expect(await client.status()).toBe(200);
      await settle();
      expect(held()).toBe(false);
    });

    it('leaves Object.create(res) an end of its own, which may call that of res', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/', wrap(callbackStyle));
      const client = await site.send();
      const { res } = calls[0]!;
      const shouting = Object.create(res);
      shouting.end = (body: unknown) => res.end(String(body).toUpperCase());
      shouting.send('hello');
      await until(() => client.received.endsWith('HELLO'));
      expect({ held: held(), hasSameEnd: res.end === shouting.end }).toEqual({
        held: false,
        hasSameEnd: false,
      });
    });

    it('releases after a HEAD request, whose response has no body', async () => {
      const { site, app, wrap, held } = setUp();
      app.get(
        '/',
        wrap((_req: Request, res: Response) => res.json({ some: 'body' })),
      );
      const client = await site.send('/', 'HEAD');
      expect(await client.status()).toBe(200);
      expect(client.received).not.toContain('body');
      expect(held()).toBe(false);
    });

    it('does not wait for a client that reads slowly', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/', wrap(callbackStyle));
      (await site.send()).socket.pause();
      calls[0]!.res.end(Buffer.alloc(32 << 20));
      await settle();
      expect(calls[0]!.res.writableFinished).toBe(false);
      expect(held()).toBe(false);
    });

    it('does not deadlock when a pipelined request overtakes the one before it', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/slow', callbackStyle);
      app.get(
        '/:name',
        wrap((req: Request, res: Response) => res.send(`<${req.params.name}>`)),
      );
      const client = await site.write(await site.connect(), requestText('/slow'), requestText('/quick'));
      expect(held()).toBe(false);
      calls[0]!.next();
      await until(() => client.received.includes('<quick>'));
      expect(client.received).toMatch(/<slow>.*<quick>/s);
    });

    it('runs work that follows an early response, even if the client then leaves', async () => {
      const { site, app, wrap, held, promising, calls } = setUp();
      app.get('/', (_req, res, next) => (res.sendStatus(202), next()), wrap(promising));
      await site.send();
      await (await site.send()).drop();
      calls[0]!.resolve();
      await settle();
      expect(calls).toHaveLength(2);
      calls[1]!.resolve();
      await settle();
      expect(held()).toBe(false);
    });

    it('serves the next request when the client drops and the handler returns without responding', async () => {
      const { site, app, wrap, promising, calls } = setUp();
      app.get('/', wrap(promising));
      const first = await site.send();
      const second = await site.send();
      calls[0]!.resolve();
      await first.drop();
      await calls[1]!.answer();
      expect(await second.status()).toBe(200);
    });

    it('waits for a handler that is still working after its client dropped, past any grace', async () => {
      const { site, app, wrap, promising, calls } = setUp();
      fakeClock();
      app.get('/', wrap(promising, { timeout: Infinity }));
      const first = await site.send();
      await site.send();
      await first.drop();
      await jest.advanceTimersByTimeAsync(3_600_000);
      expect(calls).toHaveLength(1);
      calls[0]!.resolve();
      await settle();
      expect(calls).toHaveLength(2);
    });

    it.each(['end', 'next'])('holds a callback-style handler after a disconnect until %s', async (how) => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      fakeClock();
      app.get('/', wrap(callbackStyle), () => {});
      await (await site.send()).drop();
      expect(held()).toBe(true);
      if (how === 'end') calls[0]!.res.json({});
      else calls[0]!.next();
      await settle();
      expect(held()).toBe(false);
      expect(jest.getTimerCount()).toBe(0);
    });

    it.each([
      [undefined, 30_000],
      [50, 50],
    ])('counts a disconnectGrace of %s from the disconnect', async (disconnectGrace, expected) => {
      const { site, app, wrap, held, callbackStyle } = setUp();
      fakeClock();
      app.get('/', wrap(callbackStyle, { disconnectGrace }));
      const client = await site.send();
      await jest.advanceTimersByTimeAsync(100_000);
      await client.drop();
      await jest.advanceTimersByTimeAsync(expected - 1);
      expect(held()).toBe(true);
      await jest.advanceTimersByTimeAsync(1);
      expect(held()).toBe(false);
    });

    it('does not let a handler that answers after its grace release its successor', async () => {
      const { site, app, wrap, held, callbackStyle, calls } = setUp();
      app.get('/', wrap(callbackStyle, { disconnectGrace: 0 }));
      const first = await site.send();
      await site.send();
      await first.drop();
      await until(() => calls.length === 2);
      await calls[0]!.answer();
      expect(held()).toBe(true);
      await calls[1]!.answer();
    });

    it('releases when the client drops in the middle of a streamed response', async () => {
      const { site, app, wrap, held } = setUp();
      const source = new PassThrough();
      app.get(
        '/',
        wrap((_req: Request, res: Response) => pipeline(source, res)),
      );
      const client = await site.send();
      source.write('part');
      await until(() => client.received.includes('part'));
      expect(held()).toBe(true);
      await client.drop();
      expect(source.destroyed).toBe(true);
      expect(held()).toBe(false);
    });

    it.each(['destroy', 'end', 'resetAndDestroy'] as const)(
      'takes a client that leaves by %s out of the queue',
      async (how) => {
        const { site, app, wrap, queued, promising, calls, urls } = setUp();
        app.post('/:name', site.express.json(), wrap(promising));
        await site.send('/a', 'POST', '{}');
        const leaver = await site.send('/b', 'POST', '{}');
        await site.send('/c', 'POST', '{}');
        expect(queued()).toBe(2);
        await leaver.drop(how);
        expect(queued()).toBe(1);
        await calls[0]!.answer();
        expect(urls()).toEqual(['/a', '/c']);
        expect(site.errors).toEqual([]);
      },
    );

    it('takes every pipelined request of a dropped connection out of the queue', async () => {
      const { site, app, wrap, held, queued, promising, calls } = setUp();
      app.get('/', wrap(promising));
      const client = await site.write(await site.connect(), ...Array(30).fill(requestText('/')));
      expect(queued()).toBe(29);
      expect(client.peer.listenerCount('close')).toBeLessThan(10);
      await client.drop();
      expect(queued()).toBe(0);
      await calls[0]!.answer();
      expect(calls).toHaveLength(1);
      expect(held()).toBe(false);
    });

    it('skips the handler if the client left before the route was reached', async () => {
      const { site, app, wrap, held, promising, callbackStyle, calls } = setUp();
      app.get('/', callbackStyle, wrap(promising));
      await (await site.send()).drop();
      calls[0]!.next();
      await settle();
      expect(calls).toHaveLength(1);
      expect(held()).toBe(false);
      expect(site.errors).toEqual([]);
    });

    it('skips the handler if the connection went in the tick of the grant', async () => {
      const { site, app, wrap, held, promising, calls } = setUp();
      app.get('/', wrap(promising));
      await site.send();
      (await site.send()).peer.destroy();
      await calls[0]!.answer();
      expect(calls).toHaveLength(1);
      expect(held()).toBe(false);
    });
  });
});
