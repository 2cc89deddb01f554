// An error handler and a handler that both write to one response, and errors that come late.
import { describe, expect, it, jest } from '@jest/globals';
import timeout from 'connect-timeout';
import type { NextFunction, Request, Response } from 'express';
import { PassThrough } from 'node:stream';
import { exclusive, guardOf, limited, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { BackendError } from '../../lib/redis/index.js';
import { deferred } from '../support/async.js';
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
import { Leases } from './leases.js';

type Answer = (res: Response, next: () => void) => unknown;
const onError = (answer: Answer) => (error: unknown, _req: Request, res: Response, next: NextFunction) =>
  void answer(res, () => next(error));
const pause = () => new Promise((resolve) => setTimeout(resolve, 10));

/** A route that times out after 100 ms, for each way to time out. */
const TIMED: Record<string, (handler: any, locks: KeyedMutex<string>, express: any) => any[]> = {
  'holdTimeout of a wrapper': (handler, locks) => [exclusive(handler, { locks, holdTimeout: 100 })],
  'holdTimeout of middleware': (handler, locks) => [exclusive({ locks, holdTimeout: 100 }), handler],
  'holdTimeout of middleware around a wrapper': (handler, locks) => [
    exclusive({ locks, holdTimeout: 100 }),
    limited(handler, { concurrency: 1 }),
  ],
  'connect-timeout before a wrapper': (handler, locks) => [timeout('100ms'), exclusive(handler, { locks })],
  'connect-timeout after middleware': (handler, locks) => [exclusive({ locks }), timeout('100ms'), handler],
  'connect-timeout in a wrapped router': (handler, locks, express) => [
    exclusive(express.Router().use(timeout('100ms'), handler), { locks }),
  ],
};

const ERROR_HANDLERS: Record<string, Answer> = {
  'answers and ends': (res) => res.status(503).json({}).end(),
  'waits, answers and ends': async (res) => (await pause(), res.status(503).json({}).end()),
  'answers, waits and ends': async (res) => (res.status(503).json({}), await pause(), res.end()),
  'answers twice': async (res) => (res.sendStatus(503), await pause(), res.status(500).send('again')),
  // A fake timer's callback runs outside the async context of the code that set it.
  'loses its async context, answers and ends': (res) => setTimeout(() => res.status(503).json({}).end(), 10),
  'answers and sends a file': (res) => res.sendStatus(503).sendFile('/no/such/page.html'),
  'waits and leaves it to Express': async (_res, next) => (await pause(), next()),
};

onEachExpress('after a timeout', (newSite) => {
  describe.each(Object.entries(TIMED))('by %s', (name, route) => {
    async function setUp(answer: Answer) {
      fakeClock();
      const site = newSite();
      const { callbackStyle, calls } = manualHandlers();
      const locks = new KeyedMutex<string>();
      const other = manualHandlers();
      site.app.get('/other', other.callbackStyle).get('/', route(callbackStyle, locks, site.express));
      site.app.use(onError(answer));
      const client = await site.send();
      await elapse(120);
      return { site, client, locks, others: other.calls, ...calls[0]! };
    }

    it.each(Object.entries(ERROR_HANDLERS))(
      'an error handler that %s releases nothing',
      async (_how, answer) => {
        const { client, locks, res } = await setUp(answer);
        expect({ status: await client.status(), held: locks.size }).toEqual({ status: 503, held: 1 });
        res.end();
        await settle();
        expect({ held: locks.size, timers: jest.getTimerCount() }).toEqual({ held: 0, timers: 0 });
      },
    );

    it("a late error does not reset the socket under the client's next request", async () => {
      using logged = captureLoggedErrors();
      const { site, client, next, others } = await setUp((res) => res.sendStatus(503));
      await client.status();
      await site.write(client, requestText('/other'));
      const late = new Error('late');
      next(late);
      await settle();
      await others[0]!.answer();
      expect(await client.status(1)).toBe(200);
      // Behind the middleware form, a bare handler's `next` is Express's own.
      if (name.includes('wrapp')) expect(logged.errors).toEqual([late]);
    });

    it("an error handler's piped page that loses its client releases nothing", async () => {
      const page = new PassThrough();
      const { client, locks } = await setUp((res) => page.pipe(res.status(503)));
      page.write('sorry');
      await client.status();
      await client.drop();
      expect(locks.size).toBe(1);
    });
  });

  it("an error handler that calls next() into another wrapper does not release the handler's lock", async () => {
    fakeClock();
    const site = newSite();
    const locks = new KeyedMutex<string>();
    site.app.use(exclusive({ locks, holdTimeout: 100 }), () => {});
    site.app.use(
      (_error: unknown, _req: Request, res: Response, next: NextFunction) => (res.sendStatus(503), next()),
    );
    site.app.use(limited({ concurrency: 1 }));
    await site.send();
    await elapse(100);
    expect(locks.size).toBe(1);
  });

  it("a handler's listener on requestSignal may end the response for it", async () => {
    fakeClock();
    const site = newSite();
    const locks = new KeyedMutex<string>();
    site.app.use(exclusive({ locks, holdTimeout: 100 }), (req, res) => {
      requestSignal(req, res).onabort = () => res.end();
    });
    await site.send();
    await elapse(100);
    expect(locks.size).toBe(0);
  });

  it('an error that a wrapped router makes of connect-timeout still comes out, and releases nothing', async () => {
    fakeClock();
    const site = newSite();
    const locks = new KeyedMutex<string>();
    const translate = (_error: unknown, _req: Request, _res: Response, next: NextFunction) =>
      setTimeout(next, 10, { status: 504 });
    site.app.use(
      exclusive(
        site.express.Router().use(timeout('100ms'), () => {}, translate),
        { locks },
      ),
    );
    const client = await site.send();
    await elapse(110);
    expect({ status: await client.status(), held: locks.size }).toEqual({ status: 504, held: 1 });
  });

  it("connect-timeout's error counts as the first, also before it has been answered", async () => {
    using logged = captureLoggedErrors();
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(timeout('100ms'), exclusive(promising, { holdTimeout: 105 }));
    site.app.use(onError(async (res) => (await pause(), res.sendStatus(503))));
    const client = await site.send();
    await elapse(106);
    calls[0]!.reject('late');
    await elapse(10);
    expect({ status: await client.status(), logged: logged.errors, passedOn: site.errors }).toEqual({
      status: 503,
      logged: ['late'],
      passedOn: [],
    });
  });

  it('a listener that hears connect-timeout only once still answers for the timeout', async () => {
    fakeClock();
    const site = newSite();
    const locks = new KeyedMutex<string>();
    site.app.use(timeout('100ms', { respond: false }), exclusive({ locks }), (req, res) => {
      req.once('timeout', () => res.sendStatus(503));
    });
    await site.send();
    await elapse(100);
    expect(locks.size).toBe(1);
  });

  it.each([
    ['a failure of the handler', 500, (reject) => reject(new Error('stopped'))],
    ['holdTimeout', 503, () => elapse(100)],
  ])(
    'under respond: false with a listener that does not answer, %s still does',
    async (_what, status, act: any) => {
      fakeClock();
      const site = newSite();
      const { promising, calls } = manualHandlers();
      const listen = (req: Request, _res: Response, next: NextFunction) => (
        req.on('timeout', () => {}),
        next()
      );
      site.app.use(timeout('100ms', { respond: false }), listen, exclusive(promising, { holdTimeout: 200 }));
      const client = await site.send();
      await elapse(100);
      await act(calls[0]!.reject);
      expect(await client.status()).toBe(status);
    },
  );

  it.each(['callbackStyle', 'promising'] as const)(
    'under respond: false, the late answer of a %s handler is its own',
    async (style) => {
      fakeClock();
      const site = newSite();
      const handlers = manualHandlers();
      const locks = new KeyedMutex<string>();
      site.app.use(timeout('100ms', { respond: false }), exclusive(handlers[style], { locks }));
      const client = await site.send();
      const { req, res, answer } = handlers.calls[0]!;
      await elapse(100);
      await answer();
      expect({
        status: await client.status(),
        held: locks.size,
        aborted: requestSignal(req, res).aborted,
      }).toEqual({
        status: 200,
        held: 0,
        aborted: false,
      });
    },
  );
});

onEachExpress('middleware around an error handler that rolls back', (newSite) => {
  async function setUp(innerOptions = {}) {
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    const [locks, rollback] = [new KeyedMutex<string>(), deferred()];
    const inner = { concurrency: 1, ...innerOptions };
    site.app.use(exclusive({ locks, disconnectGrace: 500 }), limited(promising, inner));
    site.app.use(onError((res) => rollback.promise.then(() => res.sendStatus(500))));
    const client = await site.send();
    const heldAroundRollback = async () => {
      await elapse(499 - 100);
      const during = locks.size;
      rollback.resolve();
      await settle();
      return { during, after: locks.size };
    };
    return { client, heldAroundRollback, ...calls[0]! };
  }

  it.each([0, 10_000])('holds when the handler throws %d ms after its client left', async (ms) => {
    const { client, reject, heldAroundRollback } = await setUp();
    await client.drop();
    await elapse(ms);
    reject(new Error('failed'));
    expect(await heldAroundRollback()).toEqual({ during: 1, after: 0 });
  });

  it('holds when the handler has timed out and finished, and the client has left', async () => {
    const { client, resolve, heldAroundRollback } = await setUp({ holdTimeout: 100 });
    await elapse(100);
    resolve();
    await client.drop();
    expect(await heldAroundRollback()).toEqual({ during: 1, after: 0 });
  });

  it('releases when Express gives up on the error of a half-sent response, which it never ends', async () => {
    const site = newSite(false);
    const { promising, calls } = manualHandlers();
    const locks = new KeyedMutex<string>();
    site.app.use(exclusive({ locks }), limited(promising, { concurrency: 1 }));
    const client = await site.send();
    calls[0]!.res.write('part');
    await client.drop();
    calls[0]!.reject(new Error('failed'));
    await settle();
    expect(locks.size).toBe(0);
  });

  it('holds when the inner lease was lost, and the client has left', async () => {
    const semaphore = new Leases();
    const { client, resolve, heldAroundRollback } = await setUp({ concurrency: undefined, semaphore });
    semaphore.lose(new Error('lease lost'));
    await client.drop();
    resolve();
    expect(await heldAroundRollback()).toEqual({ during: 1, after: 0 });
  });
});

onEachExpress("a wrapper's errors", (newSite) => {
  it('go to next once, and after that to console.error', async () => {
    using logged = captureLoggedErrors();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(exclusive(promising));
    const client = await site.send();
    calls[0]!.next('first');
    calls[0]!.next('second');
    calls[0]!.reject('third');
    await settle();
    expect({ passedOn: site.errors, logged: logged.errors, isClosed: client.peer.destroyed }).toEqual({
      passedOn: ['first'],
      logged: ['second', 'third'],
      isClosed: false,
    });
  });

  it('include the first of a wrapped router, though the router has handled an earlier one', async () => {
    const site = newSite();
    const recover = (_error: unknown, _req: Request, _res: Response, next: NextFunction) => next();
    const failWith = (error: string) => limited(() => Promise.reject(error), { concurrency: 1 });
    site.app.use(exclusive(site.express.Router().use(failWith('handled'), recover, failWith('unhandled'))));
    await site.send();
    expect(site.errors).toEqual(['unhandled']);
  });

  it.each([
    ['serves another request stays open', true],
    ['is idle is closed by Express, as without the wrapper', false],
  ])('include one after the answer, and a socket that %s', async (_what, isReused) => {
    const site = newSite(false);
    const { promising, calls } = manualHandlers();
    site.app.use(limited(promising, { concurrency: 2 }));
    const client = await site.send();
    calls[0]!.res.end();
    await client.status();
    if (isReused) await site.write(client, requestText('/'));
    calls[0]!.reject('late');
    await until(() => site.errors.length > 0);
    await settle();
    expect({ isOpen: !client.peer.destroyed, address: isReused && calls[0]!.req.ip }).toEqual({
      isOpen: isReused,
      address: isReused && '127.0.0.1',
    });
    await calls[1]?.answer();
  });

  it('do not include the abort of an outer holdTimeout, thrown by an inner handler', async () => {
    using logged = captureLoggedErrors();
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(exclusive({ holdTimeout: 100 }), limited(promising, { concurrency: 1 }));
    const client = await site.send();
    await elapse(100);
    calls[0]!.reject(guardOf(calls[0]!.req)!.signal.reason);
    await settle();
    expect({ logged: logged.errors, isClosed: client.peer.destroyed }).toEqual({
      logged: [],
      isClosed: false,
    });
  });

  it('include a BackendError of the wait, as a 503 that does not name the key', async () => {
    const site = newSite();
    const cause = new Error('connection refused');
    const withPermit = () => Promise.reject(new BackendError('Could not use Redis for "secret"', { cause }));
    site.app.use(limited({ semaphore: { withPermit }, key: () => 'secret', name: 'pay' }));
    const client = await site.send();
    expect(await client.status()).toBe(503);
    expect(client.received).toContain('Retry-After: 1\r\n');
    expect(site.errors).toEqual([expect.any(BackendError)]);
    expect(site.errors[0]).toMatchObject({ message: 'Could not use Redis to enter limited(pay)', cause });
    expect(site.errors[0].stack).not.toContain('secret');
  });

  it("leave a handler's own BackendError as it is", async () => {
    const site = newSite();
    const error = new BackendError('Could not use Redis');
    site.app.use(limited(() => Promise.reject(error), { semaphore: new Semaphore(1) }));
    expect(await (await site.send()).status()).toBe(500);
    expect(site.errors[0]).toBe(error);
  });
});
