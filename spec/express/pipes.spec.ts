// Responses that a stream writes, and that no code ends once their client has gone.
import { afterAll, describe, expect, it } from '@jest/globals';
import compression from 'compression';
import type { Response } from 'express';
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { finished, PassThrough } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { exclusive, limited, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle, until } from './harness.js';

const folder = mkdtempSync(join(tmpdir(), 'unpark-pipes-'));
const largeFile = join(folder, 'large.bin');
writeFileSync(largeFile, '');
truncateSync(largeFile, 64 << 20);
afterAll(() => rmSync(folder, { recursive: true, force: true }));

function endless() {
  const stream = new PassThrough();
  stream.write('part');
  return stream;
}
const quietly = (piping: Promise<void>) => void piping.catch(() => {});
async function* passOn(source: AsyncIterable<unknown>) {
  yield* source;
}

const PIPES: Record<string, (res: Response, options?: { end: false }) => unknown> = {
  pipe: (res, options) => endless().pipe(res, options),
  pipeline: (res, options) => quietly(pipeline(endless(), res, options ?? {})),
  'pipeline through a generator': (res, options) => quietly(pipeline(endless(), passOn, res, options ?? {})),
  'pipeline from a web stream': (res, options) =>
    quietly(pipeline(ReadableStream.from(endless()), res, options ?? {})),
};
const DOWNLOADS = { ...PIPES, sendFile: (res: Response) => res.sendFile(largeFile) };

onEachExpress('a piped response', (newSite) => {
  describe.each(Object.entries(DOWNLOADS))('by %s', (_how, download) => {
    it.each([
      ['the middleware form', (options, handler) => [limited(options), handler]],
      ['a wrapper', (options, handler) => [limited(handler, options)]],
      ['compression', (options, handler) => [limited(options), compression({ filter: () => true }), handler]],
    ])('holds while it runs, and ends with its client, behind %s', async (_form, route: any) => {
      const site = newSite();
      const semaphore = new Semaphore(1);
      const { callbackStyle, calls } = manualHandlers();
      site.app.use(route({ semaphore }, callbackStyle));
      const client = await site.send();
      const { req, res } = calls[0]!;
      client.socket.pause();
      download(res);
      await until(() => res.headersSent);
      expect(semaphore.availablePermits).toBe(0);
      await client.drop();
      expect({ free: semaphore.availablePermits, aborted: requestSignal(req, res).aborted }).toEqual({
        free: 1,
        aborted: true,
      });
    });
  });

  it.each(['pipe', 'sendFile'])('by %s ends at once if its client left earlier', async (how) => {
    const site = newSite();
    const locks = new KeyedMutex<string>();
    const { callbackStyle, calls } = manualHandlers();
    site.app.use(exclusive({ locks, disconnectGrace: Infinity }), callbackStyle);
    await (await site.send()).drop();
    expect(locks.size).toBe(1);
    DOWNLOADS[how](calls[0]!.res);
    await until(() => locks.size === 0);
  });

  it.each(Object.entries(PIPES))(
    'by %s with end: false is held until the handler ends it',
    async (_how, pipe) => {
      const site = newSite();
      const locks = new KeyedMutex<string>();
      const { callbackStyle, calls } = manualHandlers();
      site.app.use(exclusive({ locks }), callbackStyle);
      const client = await site.send();
      const { res, answer } = calls[0]!;
      // This adds the same listeners as a `pipeline` that ends the response.
      finished(res, () => {});
      pipe(res, { end: false });
      await client.status();
      await client.drop();
      expect(locks.size).toBe(1);
      await answer();
      expect(locks.size).toBe(0);
    },
  );

  it("is still held by a wrapper until the handler's promise has settled", async () => {
    const site = newSite();
    const locks = new KeyedMutex<string>();
    const { promising, calls } = manualHandlers();
    site.app.use(exclusive({ locks }), limited(promising, { concurrency: 1 }));
    const client = await site.send();
    endless().pipe(calls[0]!.res);
    await client.drop();
    expect(locks.size).toBe(1);
    calls[0]!.resolve();
    await settle();
    expect(locks.size).toBe(0);
  });

  it('ends with the answer to a timeout, which unpipes a stream that has sent nothing', async () => {
    fakeClock();
    const site = newSite();
    const locks = new KeyedMutex<string>();
    site.app.use(exclusive({ locks, holdTimeout: 100 }), (_req, res) => void new PassThrough().pipe(res));
    const client = await site.send();
    await elapse(100);
    expect({ status: await client.status(), held: locks.size }).toEqual({ status: 503, held: 0 });
  });
});
