// The promises of docs/express.md that depend on how a runtime implements node:http and node:stream.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import compression from 'compression';
import connectTimeout from 'connect-timeout';
import type { ErrorRequestHandler, RequestHandler, Response } from 'express';
import session, { MemoryStore } from 'express-session';
import { exclusive, guardOf, limited, requestSignal, whenIdle } from 'unpark/express';
import { same } from './expect.js';
import { pause, type Site, until } from './express-site.js';

type Scenario = (site: Site) => Promise<void>;

function endlessStream(): PassThrough {
  const stream = new PassThrough();
  stream.write('part');
  return stream;
}

async function stillHeld({ locks }: Site): Promise<void> {
  await pause();
  same({ held: locks.size }, { held: 1 });
}

const released = ({ locks }: Site): Promise<void> => until(() => locks.size === 0);

const cancelledDownload =
  (download: (res: Response) => unknown): Scenario =>
  async (site) => {
    site.app.use(exclusive({ locks: site.locks }), site.callbackHandler);
    const client = await site.get();
    client.socket.pause();
    const { res } = await site.call(0);
    download(res);
    await until(() => res.headersSent);
    await stillHeld(site);
    await client.leave();
    await released(site);
  };

const stalledReader =
  (...middleware: RequestHandler[]): Scenario =>
  async (site) => {
    site.app.use(...middleware, exclusive({ locks: site.locks }), site.callbackHandler);
    (await site.get()).socket.pause();
    (await site.call(0)).res.end(randomBytes(12 << 20));
    await released(site);
  };

const answerTwice: ErrorRequestHandler = async (_error, _req, res, _next) => {
  res.status(503).json({}).end();
  await pause();
  res.end();
};

const timedOutHandler =
  (before: (site: Site) => RequestHandler[]): Scenario =>
  async (site) => {
    site.app.use(before(site), site.callbackHandler, answerTwice);
    same(await (await site.get()).status(), 503);
    const { req, res } = await site.call(0);
    await pause();
    await stillHeld(site);
    same([requestSignal(req, res).aborted, guardOf(req)?.signal.aborted], [true, true]);
    res.status(200).json('late');
    await released(site);
  };

export const scenarios: Record<string, Scenario> = {
  async 'one key runs in order, and a client that leaves loses its place'(site) {
    const { app, locks, calls } = site;
    app.use(exclusive(site.asyncHandler, { locks }));
    await site.get('/first');
    const first = await site.call(0);
    const leaver = await site.get('/leaver');
    await until(() => locks.queueLength === 1);
    await site.get('/last');
    await until(() => locks.queueLength === 2);
    await leaver.leave();
    await until(() => locks.queueLength === 1);
    first.res.end();
    await pause();
    same(calls.length, 1);
    first.resolve();
    same((await site.call(1)).req.url, '/last');
  },

  async 'a wait that times out gets 503 and Retry-After'(site) {
    site.app.use(limited(site.asyncHandler, { concurrency: 1, timeout: 10 }));
    await site.get();
    await site.call(0);
    const late = await site.get();
    same(await late.status(), 503);
    await until(() => /retry-after: 1\r\n/i.test(late.received));
  },

  async 'a disconnect aborts the signal, and whenIdle waits for the handler'(site) {
    site.app.use(exclusive(site.asyncHandler, { locks: site.locks }));
    const client = await site.get();
    const { req, res, resolve } = await site.call(0);
    const signal = requestSignal(req, res);
    await client.leave();
    await until(() => signal.aborted);
    const idle = whenIdle().then(() => site.locks.size);
    await stillHeld(site);
    resolve();
    same(await idle, 0);
  },

  async 'a handler without a promise holds after a disconnect, until it ends the response'(site) {
    site.app.use(exclusive(site.callbackHandler, { locks: site.locks }));
    const client = await site.get();
    const { res } = await site.call(0);
    await client.leave();
    await stillHeld(site);
    res.json({});
    await released(site);
  },

  async 'disconnectGrace bounds that hold'(site) {
    site.app.use(exclusive(site.callbackHandler, { locks: site.locks, disconnectGrace: 10 }));
    const client = await site.get();
    await site.call(0);
    await client.leave();
    await released(site);
  },

  async 'the hold lasts until the session has been saved'(site) {
    const store = new MemoryStore();
    const saves: (() => void)[] = [];
    store.set = (_id, _session, done) => void saves.push(() => done?.());
    site.app.use(session({ store, secret: 'secret', resave: false, saveUninitialized: true }));
    site.app.use(exclusive({ locks: site.locks }), (_req, res) => res.json({}));
    await site.get();
    await until(() => saves.length > 0);
    await stillHeld(site);
    saves[0]!();
    await released(site);
  },

  'a stalled reader holds up nobody': stalledReader(),
  'a stalled reader behind compression holds up nobody': stalledReader(
    compression({ level: 1, filter: () => true }),
  ),

  'a cancelled pipe releases': cancelledDownload((res) => endlessStream().pipe(res)),
  'a cancelled pipeline releases': cancelledDownload((res) => pipeline(endlessStream(), res).catch(() => {})),
  'a cancelled pipeline from a web stream releases': cancelledDownload((res) =>
    pipeline(ReadableStream.from(endlessStream()), res).catch(() => {}),
  ),
  async 'a cancelled sendFile releases'(site) {
    const folder = mkdtempSync(resolve('download-'));
    try {
      writeFileSync(resolve(folder, 'large.bin'), new Uint8Array(64 << 20));
      await cancelledDownload((res) => res.sendFile('large.bin', { root: folder }))(site);
    } finally {
      rmSync(folder, { recursive: true });
    }
  },

  async 'a pipe with end: false keeps its hold after a disconnect'(site) {
    site.app.use(exclusive({ locks: site.locks }), site.callbackHandler);
    const client = await site.get();
    const { res } = await site.call(0);
    endlessStream().pipe(res, { end: false });
    pipeline(endlessStream(), res, { end: false }).catch(() => {});
    await client.status();
    await client.leave();
    await stillHeld(site);
  },

  'the answers to holdTimeout release no handler': timedOutHandler(({ locks }) => [
    exclusive({ locks, holdTimeout: 20 }),
  ]),
  'the answers to connect-timeout release no handler': timedOutHandler(({ locks }) => [
    exclusive({ locks }),
    connectTimeout('20ms'),
  ]),

  async 'a late error does not reset the next request on its socket'(site) {
    site.app.get('/slow', exclusive({ holdTimeout: 20 })).use(site.callbackHandler);
    const client = await site.get('/slow');
    same(await client.status(), 503);
    client.get('/next');
    const [slow, next] = [await site.call(0), await site.call(1)];
    slow.next(new Error('late'));
    await pause();
    next.res.end();
    slow.res.end();
    same(await client.status(1), 200);
  },

  async 'a middleware that is met twice takes one permit'(site) {
    const cap = limited({ concurrency: 1 });
    site.app.use(cap, cap, (_req, res) => res.end());
    same(await (await site.get()).status(), 200);
  },
};
