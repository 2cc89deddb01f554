import { expect, it, jest } from '@jest/globals';
import type { NextFunction, Request, Response } from 'express';
import { Readable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { exclusive, guardOf, limited, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore, TimeoutError } from '../../lib/index.js';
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

onEachExpress('holdTimeout', (newSite) => {
  /** One request in its handler, with 100 ms to go. `after` is what followed the route. */
  async function setUp(style: 'promising' | 'callbackStyle' | 'middleware', handlesErrors = true) {
    fakeClock();
    const site = newSite(handlesErrors);
    const handlers = manualHandlers();
    const locks = new KeyedMutex<string>();
    const options = { locks, holdTimeout: 100, disconnectGrace: 500, name: 'pay' };
    const after: unknown[] = [];
    if (style === 'middleware') site.app.get('/', exclusive(options), handlers.callbackStyle);
    else site.app.get('/', exclusive(handlers[style], options));
    site.app.get('/ping', (_req, res) => res.send('pong')).get('/', () => after.push('handler'));
    const client = await site.send();
    if (handlesErrors) {
      site.app.use(() => after.push('handler'));
      site.app.use((error: unknown, _req: Request, _res: Response, _next: NextFunction) => after.push(error));
    }
    return { site, client, locks, after, ...handlers.calls[0]! };
  }
  const styles = ['promising', 'callbackStyle', 'middleware'] as const;

  it.each(styles)('aborts the guard and answers 503, but keeps the hold: %s', async (style) => {
    const { site, client, locks, req, res, answer } = await setUp(style);
    const { signal } = guardOf(req)!;
    await elapse(99);
    expect([signal.aborted, site.errors]).toEqual([false, []]);
    await elapse(1);
    expect(await client.status()).toBe(503);
    expect(site.errors).toEqual([expect.any(TimeoutError)]);
    expect(signal.reason).toBe(site.errors[0]);
    expect(signal.reason).toMatchObject({
      phase: 'hold',
      status: 503,
      message: 'Held exclusive(pay) for over 100 ms',
    });
    expect(signal.reason.stack).toMatch(/^TimeoutError: Held [^]*hold-timeout\.spec\.ts/);
    expect([locks.size, requestSignal(req, res).aborted]).toEqual([1, true]);
    await answer();
    expect([locks.size, jest.getTimerCount()]).toEqual([0, 0]);
  });

  it.each(styles)('gives grace only where there is no promise: %s', async (style) => {
    const { locks, resolve } = await setUp(style);
    await elapse(599);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect(locks.size).toBe(style === 'promising' ? 1 : 0);
    resolve();
    await settle();
    expect(locks.size).toBe(0);
  });

  it('does not count the wait, and leaves no timer after a handler that is in time', async () => {
    const { site, answer } = await setUp('promising');
    await site.send();
    await elapse(99);
    await answer();
    await elapse(99);
    expect([site.errors, jest.getTimerCount()]).toEqual([[], 1]);
  });

  it.each([true, false])(
    'ignores every late write, and keeps the connection (own error handler: %s)',
    async (own) => {
      const { site, client, locks, res } = await setUp('callbackStyle', own);
      await elapse(100);
      await until(() => res.writableFinished);
      const called: string[] = [];
      res.on('error', () => called.push('error'));
      res.status(200).type('json').cookie('late', '1').removeHeader('late');
      res.appendHeader('late', '1').setHeaders(new Map([['late', '1']]));
      res.writeHead(200).flushHeaders();
      res.writeContinue();
      res.writeProcessing();
      (res as any).writeInformation?.(110);
      res.writeEarlyHints({ link: '</late>; rel=preload' });
      expect(res.write('late', 'utf8', () => called.push('write'))).toBe(true);
      await settle();
      expect(locks.size).toBe(1);
      expect(res.end('late', () => called.push('end'))).toBe(res);
      res.json('late').redirect('/late');
      await site.write(client, requestText('/ping'));
      await until(() => client.received.endsWith('pong'));
      expect([called, client.statuses, locks.size]).toEqual([['write', 'end'], [503, 200], 0]);
      expect(client.received).not.toContain('/late');
    },
  );

  const file = fileURLToPath(import.meta.url);
  it.each([
    ['sendFile', true, (res) => res.sendFile(file)],
    ['sendFile', false, (res) => res.sendFile(file)],
    ['download', false, (res) => res.download(file)],
    ['format that nothing accepts', false, (res) => res.format({})],
    ['render that fails', false, (res) => res.render('missing.js')],
  ])('ignores a late %s, and releases (own error handler: %s)', async (_what, own, answer: any) => {
    const { site, client, locks, res, after } = await setUp('middleware', own);
    site.app.engine('js', () => {});
    await elapse(100);
    await until(() => res.writableFinished);
    answer(res);
    await settle();
    expect([locks.size, after]).toEqual([0, []]);
    await site.write(client, requestText('/ping'));
    await until(() => client.received.endsWith('pong'));
  });

  it('calls back a late sendFile, so that its file can be removed', async () => {
    const { res } = await setUp('callbackStyle');
    await elapse(100);
    const done = jest.fn();
    res.sendFile(file, done);
    await settle();
    expect(done.mock.calls).toEqual([[]]);
  });

  it.each([true, false])('leaves the handler its req.params (own error handler: %s)', async (own) => {
    fakeClock();
    const site = newSite(own);
    const { promising, calls } = manualHandlers();
    const orders = site.express.Router().get('/:id', exclusive(promising, { holdTimeout: 100 }));
    site.app.use('/users/:id/orders', orders);
    const client = await site.send('/users/ada/orders/7');
    await elapse(100);
    expect(await client.status()).toBe(503);
    expect({ ...calls[0]!.req.params }).toEqual({ id: '7' });
  });

  it('keeps req.params when the error handler answers and passes the error on', async () => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    site.app.get('/:id', exclusive({ holdTimeout: 100 }), callbackStyle);
    site.app.use((error: unknown, _req: Request, res: Response, next: NextFunction) => {
      res.sendStatus(503);
      next(error);
    });
    await site.send('/7');
    await elapse(100);
    expect([site.errors.length, calls[0]!.req.params.id]).toEqual([1, '7']);
  });

  it('gives its own req.params to a route that a router reaches late', async () => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const router = site.express.Router().use(callbackStyle).get('/:id', callbackStyle);
    site.app.use(exclusive(router, { holdTimeout: 100 }));
    await site.send('/7');
    await elapse(100);
    calls[0]!.next();
    expect(calls[1]!.req.params.id).toBe('7');
  });

  it('releases when a stream that was piped late has ended', async () => {
    const { locks, res } = await setUp('callbackStyle');
    await elapse(100);
    Readable.from(['late', 'too']).pipe(res);
    await settle();
    expect(locks.size).toBe(0);
  });

  it.each([undefined, 'route', 'router'])(
    'releases on a late next(%s), which starts nothing',
    async (argument) => {
      const { locks, next, after } = await setUp('callbackStyle');
      await elapse(100);
      next(argument);
      await settle();
      expect([locks.size, after]).toEqual([0, []]);
    },
  );

  it.each([
    ['the reason of its signal', (reason: unknown) => reason, 0],
    ['an AbortError', () => new DOMException('stopped', 'AbortError'), 0],
    ['a fault of its own', () => new Error('bug'), 1],
  ])('logs a handler that then fails with %s only if that is news', async (_what, errorOf, logs) => {
    using logged = captureLoggedErrors();
    const { site, locks, reject, after } = await setUp('promising');
    await elapse(100);
    reject(errorOf(site.errors[0]));
    await settle();
    expect({ held: locks.size, after, logs: logged.errors.length }).toEqual({ held: 0, after: [], logs });
  });

  it('answers for a handler that returned and forgot to', async () => {
    const { client, locks, resolve } = await setUp('promising');
    resolve();
    await elapse(100);
    expect([await client.status(), locks.size]).toEqual([503, 0]);
  });

  it("only aborts the signal once something has been sent, and takes the end for the handler's", async () => {
    const { site, client, locks, req, res } = await setUp('callbackStyle');
    res.write('first');
    await elapse(100);
    expect([guardOf(req)!.signal.reason.phase, locks.size]).toEqual(['hold', 1]);
    res.end('last');
    await until(() => client.received.includes('last'));
    expect([locks.size, site.errors, requestSignal(req, res).aborted]).toEqual([0, [], false]);
  });

  it.each([
    ['has called next', ({ next }) => next(), true],
    ['has lost its client', ({ client }) => client.drop(), true],
    ['has released', ({ req }) => guardOf(req)!.release(), false],
  ])('passes no error for a handler that %s', async (_what, act: any, aborts) => {
    const call = await setUp('promising');
    const { signal } = guardOf(call.req)!;
    await act(call);
    await elapse(100);
    expect([signal.aborted, call.site.errors]).toEqual([aborts, []]);
  });

  it.each([
    ['answer', ({ res }) => res.sendStatus(504), 0],
    ['fail', ({ next }) => next({ status: 504 }), 1],
  ])('lets a listener on the signal %s first', async (_what, act: any, errors) => {
    const call = await setUp('callbackStyle');
    guardOf(call.req)!.signal.onabort = () => act(call);
    await elapse(100);
    expect(await call.client.status()).toBe(504);
    expect([call.site.errors.length, call.after, call.locks.size]).toEqual([errors, [], 0]);
  });

  it('survives a handler that answers before a slow error handler does', async () => {
    fakeClock();
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    const locks = new KeyedMutex<string>();
    site.app.use(exclusive(callbackStyle, { locks, holdTimeout: 100 }));
    site.app.use((_error: unknown, _req: Request, res: Response, _next: NextFunction) =>
      setTimeout(() => res.sendStatus(503), 10),
    );
    const client = await site.send();
    await elapse(100);
    calls[0]!.res.json('just');
    await elapse(10);
    expect([await client.status(), locks.size]).toEqual([200, 0]);
  });

  it('lets middleware that restores res.end finish the 503', async () => {
    fakeClock();
    const site = newSite();
    site.app.use(limited({ concurrency: 1, holdTimeout: 100 }), (_req, res: any) => {
      const { end } = res;
      res.end = () =>
        setTimeout(() => {
          res.end = end;
          res.set('Late', 'header').end('busy');
        }, 10);
    });
    const client = await site.send();
    await elapse(110);
    await until(() => client.received.endsWith('busy'));
    expect(client.received).toMatch(/503[^]*Late: header/);
  });

  it('aborts the guard of a leased lock, and of a wrapper inside', async () => {
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(
      exclusive(limited(promising, { concurrency: 1 }), { locks: new Leases(), holdTimeout: 100 }),
    );
    await site.send();
    await elapse(100);
    expect(guardOf(calls[0]!.req)!.signal.reason).toBe(site.errors[0]);
    expect(site.errors).toEqual([expect.any(TimeoutError)]);
  });

  it('ends the wait in a wrapper inside, with one error', async () => {
    fakeClock();
    const site = newSite();
    const [locks, semaphore] = [new KeyedMutex<string>(), new Semaphore(0)];
    const errors: unknown[] = [];
    site.app.use(exclusive({ locks, holdTimeout: 100 }), limited({ semaphore }));
    const record = (error: unknown, _req: Request, _res: Response, _next: NextFunction) => errors.push(error);
    site.app.use(record, record);
    await site.send();
    await elapse(100);
    expect([errors.length, semaphore.queueLength, locks.size]).toEqual([1, 0, 0]);
  });

  it('of two wrappers passes one error', async () => {
    fakeClock();
    const site = newSite();
    const errors: unknown[] = [];
    site.app.use(exclusive({ holdTimeout: 100 }), limited({ concurrency: 1, holdTimeout: 150 }), () => {});
    const record = (error: unknown, _req: Request, _res: Response, _next: NextFunction) => errors.push(error);
    site.app.use(record, record);
    await site.send();
    await elapse(200);
    expect(errors).toHaveLength(1);
  });

  it.each(['wrapper', 'middleware'])(
    "of a %s in a router does not release the router's lock",
    async (form) => {
      fakeClock();
      const site = newSite();
      const { callbackStyle, calls } = manualHandlers();
      const [locks, options] = [new KeyedMutex<string>(), { concurrency: 1, holdTimeout: 100 }];
      const inner =
        form === 'wrapper' ? [limited(callbackStyle, options)] : [limited(options), callbackStyle];
      site.app.use(exclusive(site.express.Router().use(inner), { locks }));
      const client = await site.send();
      await elapse(100);
      expect([await client.status(), locks.size]).toEqual([503, 1]);
      await calls[0]!.answer();
      expect(locks.size).toBe(0);
    },
  );
});
