// Beside the real express-session, compression and connect-timeout.
import { describe, expect, it, jest } from '@jest/globals';
import compression from 'compression';
import timeout from 'connect-timeout';
import type { NextFunction, Request, Response } from 'express';
import session, { MemoryStore } from 'express-session';
import { randomBytes } from 'node:crypto';
import { gunzipSync } from 'node:zlib';
import { exclusive, guardOf, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex } from '../../lib/index.js';
import {
  captureLoggedErrors,
  elapse,
  fakeClock,
  manualHandlers,
  onEachExpress,
  requestText,
  settle,
  until,
} from './harness.js';

const GZIP = 'Accept-Encoding: gzip\r\n';
/** More than the sockets' buffers hold, and gzip cannot shrink it. */
const LARGE = randomBytes(12 << 20);

/** A store whose saves end when the spec says so. */
class ManualStore extends MemoryStore {
  readonly saves: (() => void)[] = [];

  override set(...args: Parameters<MemoryStore['set']>) {
    this.saves.push(() => super.set(...args));
  }

  async finishSave() {
    await until(() => this.saves.length > 0);
    this.saves.shift()!();
    await settle();
  }
}

/** Mounts the words of `order`. `lock` is the middleware form; without it, the handler is wrapped. */
function chain(order: string, handler: any, options: object = {}) {
  const store = new ManualStore();
  const locks = new KeyedMutex<string>();
  const makers = {
    session: () => session({ store, secret: 'secret', resave: false, saveUninitialized: true }),
    compression: () => compression({ threshold: 0, level: 1, filter: () => true }),
    timeout: () => timeout('100ms'),
    lock: () => exclusive({ locks, ...options }),
  };
  const before = order.split(' ').map((word) => makers[word]());
  const last = order.includes('lock') ? handler : exclusive(handler, { locks, ...options });
  return { store, locks, stack: [...before, last] };
}

const WITH_SESSION = [
  'session',
  'session lock',
  'lock session',
  'compression session',
  'session compression',
  'compression session lock',
  'compression lock session',
  'session lock compression',
  'lock compression session',
  'timeout compression session',
];

onEachExpress('express-session', (newSite) => {
  it.each(WITH_SESSION)('loses none of ten concurrent updates: %s', async (order) => {
    fakeClock();
    const site = newSite();
    const { store, locks, stack } = chain(order, (req: any, res: Response) =>
      req.path === '/login'
        ? res.end()
        : req.session.reload(() => res.json((req.session.count = (req.session.count ?? 0) + 1))),
    );
    site.app.use(stack);
    const login = await site.send('/login');
    await store.finishSave();
    await until(() => login.received.includes('connect.sid') && locks.size === 0);
    const cookie = `Cookie: ${/connect\.sid=[^;]+/.exec(login.received)![0]}\r\n${GZIP}`;
    for (let sent = 0; sent < 10; sent++) await site.send('/', 'GET', '', cookie);
    for (let saved = 0; saved < 10; saved++) await store.finishSave();
    await until(() => locks.size === 0);
    const sessions: any = await new Promise((resolve) => store.all((_error, all) => resolve(all)));
    expect(Object.values(sessions)).toMatchObject([{ count: 10 }]);
  });

  it.each(WITH_SESSION)('holds through the save, but not for a slow reader: %s', async (order) => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const { store, locks, stack } = chain(order, callbackStyle);
    site.app.use(stack);
    (await site.send('/', 'GET', '', GZIP)).socket.pause();
    calls[0]!.res.end(LARGE.subarray(0, order.includes('compression') ? 6 << 20 : undefined));
    await until(() => store.saves.length > 0);
    await settle();
    expect(locks.size).toBe(1);
    await store.finishSave();
    await until(() => locks.size === 0);
    expect(calls[0]!.res.writableFinished).toBe(false);
  });

  describe.each(['destroy', 'resetAndDestroy'] as const)('a client that leaves by %s', (how) => {
    it.each(['before', 'after'])('%s the answer does not cut the save short', async (when) => {
      fakeClock();
      const site = newSite();
      const { promising, calls } = manualHandlers();
      const { store, locks, stack } = chain('session', promising);
      site.app.use(stack);
      const client = await site.send();
      if (when === 'before') await client.drop(how);
      await calls[0]!.answer();
      if (when === 'after') await client.drop(how);
      await elapse(29_000);
      expect([locks.size, requestSignal(calls[0]!.req, calls[0]!.res).aborted]).toEqual([
        1,
        when === 'before',
      ]);
      await store.finishSave();
      expect([locks.size, jest.getTimerCount()]).toEqual([0, 0]);
    });
  });

  it('waits for a store that hangs while the client does, and then for disconnectGrace', async () => {
    fakeClock();
    const site = newSite();
    const { locks, stack } = chain('session', (_req: Request, res: Response) => res.end(), {
      disconnectGrace: 5000,
    });
    site.app.use(stack);
    const client = await site.send();
    await elapse(100_000);
    await client.drop();
    await elapse(4999);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect(locks.size).toBe(0);
  });

  it('bounds a store that hangs by holdTimeout and disconnectGrace', async () => {
    fakeClock();
    const site = newSite();
    const options = { holdTimeout: 10, disconnectGrace: 50 };
    const { locks, stack } = chain('session', (_req: Request, res: Response) => res.end(), options);
    site.app.use(stack);
    await site.send();
    await elapse(59);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect([locks.size, site.errors]).toEqual([0, []]);
  });

  it('holds through the save after a call of end that threw', async () => {
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const { store, locks, stack } = chain('session', callbackStyle);
    const strict = (_req: Request, res: any, next: NextFunction) => {
      const { end } = res;
      res.end = (body: string) => end.call(res, body.trim());
      next();
    };
    site.app.get('/slow', () => {}).use(stack[0], strict, stack[1]);
    await site.write(await site.connect(), requestText('/slow'), requestText('/'));
    expect(() => calls[0]!.res.end()).toThrow(TypeError);
    calls[0]!.res.end('body');
    await settle();
    expect(locks.size).toBe(1);
    await store.finishSave();
    expect(locks.size).toBe(0);
  });

  it('sees the save of a pipelined response that waits for its turn', async () => {
    const site = newSite();
    const { callbackStyle } = manualHandlers();
    const { store, locks, stack } = chain('session', (_req: Request, res: Response) => res.json({}));
    site.app.get('/slow', callbackStyle).use(stack);
    await site.write(await site.connect(), requestText('/slow'), requestText('/'));
    expect(locks.size).toBe(1);
    await store.finishSave();
    expect(locks.size).toBe(0);
  });

  it('runs a request whose error answer was being saved when it arrived', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    const { store, locks, stack } = chain('session', promising);
    site.app.use(stack[0], (_req, res, next) => (res.sendStatus(402), next()), stack[1]);
    const outside = await locks.lock('');
    const client = await site.send();
    await store.finishSave();
    await until(() => client.received.includes('Payment Required'));
    outside.release();
    await settle();
    calls[0]!.resolve();
    await settle();
    expect(locks.size).toBe(0);
  });
});

onEachExpress('compression', (newSite) => {
  it.each(['compression', 'compression lock', 'lock compression'])(
    'lets a slow reader hold up nobody, and still sends it everything: %s',
    async (order) => {
      const site = newSite();
      const { callbackStyle, calls } = manualHandlers();
      const { locks, stack } = chain(order, callbackStyle);
      site.app.use(stack);
      const { socket } = await site.connect();
      const chunks: Buffer[] = [];
      socket.removeAllListeners('data').on('data', (chunk) => chunks.push(chunk));
      // HTTP/1.0, so that the body is not cut into chunks.
      socket.pause().write(`GET / HTTP/1.0\r\n${GZIP}\r\n`);
      await until(() => calls.length > 0);
      const { res } = calls[0]!;
      const body = LARGE.subarray(0, 6 << 20);
      res.write(body);
      // The compressor has been stopped by the time of the end.
      await until(() => res.socket!.writableLength > 0 && res.on('drain', () => {}).isPaused());
      res.end();
      await until(() => locks.size === 0);
      await new Promise((resolve) => socket.resume().once('end', resolve));
      const received = Buffer.concat(chunks);
      expect(gunzipSync(received.subarray(received.indexOf('\r\n\r\n') + 4)).equals(body)).toBe(true);
    },
  );

  /** Does on any version of Node what newer ones do to a chunked body: `write` pushes back before it sends. */
  const gathering = (_req: Request, res: any, next: NextFunction) => {
    const { write, end } = res;
    Object.defineProperty(res, 'writableNeedDrain', { value: true });
    res.write = (chunk: Buffer) => (process.nextTick(() => write.call(res, chunk)), false);
    res.end = () => process.nextTick(() => end.call(res));
    next();
  };

  it.each([
    ['as this Node does', []],
    ['a tick later', [gathering]],
  ])('lets a slow reader of chunks hold up nobody, when they are sent %s', async (_how, before) => {
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const { locks, stack } = chain('compression', callbackStyle);
    site.app.use(...before, ...stack);
    const client = await site.connect();
    client.socket.pause();
    await site.write(client, requestText('/', 'GET', '', GZIP));
    const { res } = calls[0]!;
    res.writeHead(200).end(LARGE.subarray(0, 6 << 20));
    await until(() => locks.size === 0);
    expect([res.chunkedEncoding, res.writableEnded, res.writableFinished]).toEqual([true, true, false]);
  });

  it.each([
    ['compression', 100],
    ['compression session', 1000],
  ])('gives an end that a disconnect has hidden a short while: %s', async (order, ms) => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const { locks, stack } = chain(order, callbackStyle);
    site.app.use(stack);
    const client = await site.send('/', 'GET', '', GZIP);
    calls[0]!.res.write('part');
    await client.drop();
    await calls[0]!.answer();
    await elapse(ms - 1);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect(locks.size).toBe(0);
  });

  it('does not hurry the save of a compressed response whose client is there', async () => {
    fakeClock();
    const site = newSite();
    const { locks, stack } = chain('compression session', (_req: Request, res: Response) => res.json({}));
    site.app.use(stack);
    await site.send('/', 'GET', '', GZIP);
    await elapse(100_000);
    expect(locks.size).toBe(1);
  });

  it('releases at once when the handler answers a client that left before the headers', async () => {
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const { locks, stack } = chain('compression', callbackStyle);
    site.app.use(stack);
    await (await site.send('/', 'GET', '', GZIP)).drop();
    calls[0]!.res.json({});
    await settle();
    expect(locks.size).toBe(0);
  });
});

onEachExpress('connect-timeout', (newSite) => {
  const setUp = (order: string, style: 'promising' | 'callbackStyle', handlesErrors = true) => {
    fakeClock();
    const site = newSite(handlesErrors);
    const handlers = manualHandlers();
    const made = chain(order, handlers[style]);
    site.app.use(made.stack);
    return { site, ...made, ...handlers };
  };

  describe.each([true, false])("with the app's own error handler: %s", (handlesErrors) => {
    it.each(['timeout', 'timeout lock', 'lock timeout', 'timeout compression', 'compression timeout lock'])(
      'keeps the hold of a callback-style handler until its own answer: %s',
      async (order) => {
        const { site, locks, calls } = setUp(order, 'callbackStyle', handlesErrors);
        const client = await site.send('/', 'GET', '', GZIP);
        const { req, res } = calls[0]!;
        await elapse(100);
        expect(await client.status()).toBe(503);
        await until(() => res.writableFinished);
        expect(requestSignal(req, res).reason).toMatchObject({
          name: 'AbortError',
          message: 'The request timed out',
        });
        expect([locks.size, guardOf(req)!.signal.aborted]).toEqual([1, true]);
        res.status(200).json('late');
        await settle();
        expect([locks.size, client.statuses, jest.getTimerCount()]).toEqual([0, [503], 0]);
      },
    );

    it.each(['timeout', 'timeout lock', 'timeout session'])(
      'never runs a request that it answered in the queue: %s',
      async (order) => {
        const { site, locks, calls } = setUp(order, 'promising', handlesErrors);
        const outside = await locks.lock('');
        await site.send();
        await elapse(100);
        expect([site.errors[0].status, locks.queueLength]).toEqual([503, 0]);
        outside.release();
        await settle();
        expect([calls, site.errors.length]).toEqual([[], 1]);
      },
    );
  });

  it('keeps the hold of an async handler until its promise settles', async () => {
    const { site, locks, calls } = setUp('timeout', 'promising');
    await site.send();
    await elapse(100_000);
    expect(locks.size).toBe(1);
    calls[0]!.resolve();
    await settle();
    expect(locks.size).toBe(0);
  });

  it.each([
    ['fails', new Error('failed'), 0],
    ['passes the request on', undefined, 1],
  ])(
    'frees the middleware around a wrapped handler only if that then fails: it %s',
    async (_how, error, held) => {
      using _logged = captureLoggedErrors();
      fakeClock();
      const site = newSite();
      const { callbackStyle, calls } = manualHandlers();
      const locks = new KeyedMutex<string>();
      site.app.use(timeout('100ms'), exclusive({ locks }), exclusive(callbackStyle));
      await site.send();
      site.app.use((_error: unknown, _req: Request, _res: Response, _next: NextFunction) => {});
      await elapse(100);
      calls[0]!.next(error);
      await settle();
      expect(locks.size).toBe(held);
    },
  );

  it('gives a handler that halts on req.timedout disconnectGrace', async () => {
    const { site, locks } = setUp('timeout', 'callbackStyle');
    await site.send();
    await elapse(100 + 29_999);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect(locks.size).toBe(0);
  });

  it('sends its whole answer, and waits for its save, though the handler answers meanwhile', async () => {
    const { site, store, locks, calls } = setUp('timeout session', 'callbackStyle');
    site.app.use((_error: unknown, _req: Request, res: Response, _next: NextFunction) =>
      res.status(503).send('busy'),
    );
    const client = await site.send();
    await elapse(100);
    calls[0]!.res.write('late');
    calls[0]!.res.json('late');
    await settle();
    expect(locks.size).toBe(1);
    await store.finishSave();
    await until(() => client.received.endsWith('\r\n\r\nbusy'));
    expect(locks.size).toBe(0);
  });

  it.each(['outside', 'inside'])('keeps the hold of a router, from %s it', async (where) => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const [locks, router] = [new KeyedMutex<string>(), site.express.Router()];
    (where === 'inside' ? router : site.app).use(timeout('100ms'));
    site.app.use(exclusive(router.use(callbackStyle), { locks }));
    const client = await site.send();
    await elapse(100);
    expect([await client.status(), locks.size]).toEqual([503, 1]);
    await calls[0]!.answer();
    expect(locks.size).toBe(0);
  });

  it.each([
    ['before the timeout', 0],
    ['after it', 100],
  ])("takes a handler's own ETIMEDOUT %s for its end", async (_when, ms) => {
    using _logged = captureLoggedErrors();
    const { site, locks, calls } = setUp('timeout', 'callbackStyle');
    site.app.use(
      (error: any, _req: Request, _res: Response, next: NextFunction) => error.status && next(error),
    );
    await site.send();
    await elapse(ms);
    calls[0]!.next({ code: 'ETIMEDOUT' });
    await settle();
    expect(locks.size).toBe(0);
  });

  it("takes a handler's next() for its end, also before the 503 is out", async () => {
    const { site, locks, calls } = setUp('timeout', 'callbackStyle');
    site.app.use((_error: unknown, _req: Request, _res: Response, _next: NextFunction) => {}).use(() => {});
    await site.send();
    await elapse(100);
    calls[0]!.next();
    await settle();
    expect(locks.size).toBe(0);
  });

  it('does not start a handler while a slow error handler is about to answer 503', async () => {
    const { site, locks, calls } = setUp('timeout', 'promising');
    site.app.use((error: unknown, _req: Request, _res: Response, next: NextFunction) =>
      setTimeout(next, 50, error),
    );
    const outside = await locks.lock('');
    const client = await site.send();
    await elapse(100);
    outside.release();
    await elapse(50);
    expect([await client.status(), calls, locks.size]).toEqual([503, [], 0]);
  });

  it('starts a late handler if nobody else is going to answer', async () => {
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(timeout('100ms', { respond: false }), exclusive(promising));
    await site.send();
    const second = await site.send();
    await elapse(100);
    await calls[0]!.answer();
    await calls[1]!.answer();
    expect(await second.status()).toBe(200);
  });

  it('runs a request that it answered before the wrapper was reached', async () => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, promising, calls } = manualHandlers();
    site.app.use(timeout('100ms'), callbackStyle);
    const client = await site.send();
    await elapse(100);
    expect(await client.status()).toBe(503);
    const { req, res } = calls[0]!;
    void exclusive(promising)(req, res, () => {});
    await settle();
    expect([calls.length, requestSignal(req, res).aborted]).toEqual([2, false]);
  });

  it.each(['before', 'after'])('aborts a requestSignal that a bare handler asks for %s it', async (when) => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    site.app.use(timeout('100ms'), callbackStyle);
    const client = await site.send();
    const { req, res } = calls[0]!;
    const early = when === 'before' ? requestSignal(req, res) : undefined;
    await elapse(100);
    await client.status();
    expect((early ?? requestSignal(req, res)).reason.message).toBe('The request timed out');
    // Only a wrapper changes how a response behaves.
    expect(() => res.json('late')).toThrow(/headers/);
  });
});

onEachExpress('a request that other middleware answers while it is queued', (newSite) => {
  it.each([
    [400, 'end', 0],
    [500, 'flushHeaders', 0],
    [399, 'end', 1],
    [202, 'end', 1],
  ] as const)('with %d by %s runs %d times', async (status, how, runs) => {
    const site = newSite();
    const [front, { promising, calls }] = [manualHandlers(), manualHandlers()];
    const locks = new KeyedMutex<string>();
    site.app.use(front.callbackStyle, exclusive(promising, { locks }));
    const outside = await locks.lock('');
    await site.send();
    front.calls[0]!.next();
    front.calls[0]!.res.status(status)[how]();
    outside.release();
    await settle();
    expect([calls.length, site.errors]).toEqual([runs, []]);
    calls[0]?.resolve();
    await settle();
    expect(locks.size).toBe(0);
  });

  it('runs if it only has an error status, and nothing has been sent', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use((_req, res, next) => (res.status(404), next()), exclusive(promising));
    await site.send();
    expect(calls).toHaveLength(1);
  });
});
