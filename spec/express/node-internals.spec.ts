// Takes away each private part of Node that lib/express/node-internals.ts uses, and shows the fallback.
import { afterEach, expect, it, jest } from '@jest/globals';
import compression from 'compression';
import timeout from 'connect-timeout';
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { PassThrough, pipeline } from 'node:stream';
import { exclusive } from '../../lib/express/index.js';
import { KeyedMutex } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, requestText, settle, until } from './harness.js';

afterEach(() => void jest.restoreAllMocks());

it('is the only file in lib/express that names a private part of Node', () => {
  const isPrivate = /\._[a-z]|'_[a-z]\w*'|\b_[a-z]\w*\??: .* as |captureStackTrace|\.listeners\?*\.?\(/;
  const files = readdirSync('lib/express').filter((file) =>
    isPrivate.test(readFileSync(`lib/express/${file}`, 'utf8')),
  );
  expect(files).toEqual(['node-internals.ts']);
});

/** Node needs `_send` itself, so this only makes it impossible to replace. Bun likewise never calls a replacement. */
function hideSend(_req: unknown, res: any, next: () => void) {
  const { _send } = res;
  Object.defineProperty(res, '_send', { get: () => _send, set() {} });
  next();
}

onEachExpress('without a private part of Node', (newSite) => {
  const setUp = () => ({ site: newSite(), locks: new KeyedMutex<string>(), ...manualHandlers() });

  it('res._send: a stalled reader behind compression still holds up nobody', async () => {
    const { site, locks, callbackStyle, calls } = setUp();
    site.app.use(
      hideSend,
      compression({ level: 1, filter: () => true }),
      exclusive({ locks }),
      callbackStyle,
    );
    (await site.send('/', 'GET', '', 'Accept-Encoding: gzip\r\n')).socket.pause();
    calls[0]!.res.end(randomBytes(6 << 20));
    await until(() => locks.size === 0);
    expect(calls[0]!.res).toMatchObject({ writableEnded: true, writableFinished: false });
  });

  it('res._send: a deferred end that emits no event is noticed within 100 ms', async () => {
    fakeClock();
    const { site, locks } = setUp();
    const deferring = (_req: unknown, res: any, next: () => void) => {
      const { end } = res;
      res.end = () => setTimeout(() => end.call(res), 1000);
      next();
    };
    // A pipelined response does not finish while the one before it is open.
    site.app.get('/slow', () => {}).use(hideSend, deferring, exclusive({ locks }), (_req, res) => res.end());
    await site.write(await site.connect(), requestText('/slow'), requestText('/'));
    await elapse(999);
    expect(locks.size).toBe(1);
    await elapse(101);
    expect({ held: locks.size, timers: jest.getTimerCount() }).toEqual({ held: 0, timers: 0 });
  });

  it.each([
    [
      "the name of pipe's listener",
      (source: PassThrough, res: any) => {
        source.on('newListener', (_event, listener) =>
          Object.defineProperty(listener, 'name', { value: 'x' }),
        );
        source.pipe(res);
      },
    ],
    [
      "the name of pipeline's function",
      (source: PassThrough, res: any) => {
        jest.spyOn(Error, 'captureStackTrace').mockImplementation(() => {});
        pipeline(source, res, () => {});
      },
    ],
  ])('%s: a cancelled download holds for disconnectGrace', async (_part, pipe) => {
    fakeClock();
    const { site, locks, callbackStyle, calls } = setUp();
    site.app.use(exclusive({ locks, disconnectGrace: 50 }), callbackStyle);
    const client = await site.send();
    pipe(new PassThrough(), calls[0]!.res);
    await client.drop();
    await elapse(49);
    expect(locks.size).toBe(1);
    await elapse(1);
    expect(locks.size).toBe(0);
  });

  it("the source of connect-timeout's listener: a late error goes to next, and the lock is kept until then", async () => {
    fakeClock();
    const { site, locks, callbackStyle, calls } = setUp();
    const errors: any[] = [];
    const record = (error: any, _req: any, res: any, _next: any) => (errors.push(error), res.end());
    site.app.use(timeout('100ms'), exclusive(callbackStyle, { locks }), record, record);
    await site.send();
    for (const listener of calls[0]!.req.listeners('timeout')) listener.toString = () => '';
    await elapse(100);
    expect(locks.size).toBe(1);
    calls[0]!.next('late');
    await settle();
    expect({ errors, held: locks.size }).toMatchObject({ errors: [{ status: 503 }, 'late'], held: 0 });
  });

  it('socket._httpMessage: Express closes the socket after a late error, as it does without a wrapper', async () => {
    const site = newSite(false);
    const { promising, calls } = manualHandlers();
    site.app.get('/', exclusive(promising)).get('/other', () => {});
    const client = await site.send();
    calls[0]!.res.end();
    await client.status();
    await site.write(client, requestText('/other'));
    (client.peer as any)._httpMessage = null;
    calls[0]!.reject('late');
    await settle();
    expect(client.peer.destroyed).toBe(true);
  });
});
