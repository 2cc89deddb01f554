import { describe, expect, it } from '@jest/globals';
import { IncomingMessage, ServerResponse } from 'node:http';
import { exclusive, guardOf, limited, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { listenerCount } from '../support/async.js';
import { manualHandlers, onEachExpress, requestText, settle } from './harness.js';
import { Leases } from './leases.js';

onEachExpress('requestSignal', (newSite) => {
  const setUp = () => {
    const site = newSite();
    const { callbackStyle, calls } = manualHandlers();
    site.app.use(site.express.json(), callbackStyle);
    return { site, calls, signalOf: (index: number) => requestSignal(calls[index]!.req, calls[index]!.res) };
  };

  it('aborts on a disconnect, not when the body has been read or part of the response sent', async () => {
    const { site, calls, signalOf } = setUp();
    const client = await site.send('/', 'POST', '{}');
    const signal = signalOf(0);
    calls[0]!.res.write('part');
    await settle();
    expect(signal.aborted).toBe(false);
    await client.drop();
    expect(signal.reason).toMatchObject({ name: 'AbortError', message: 'The client disconnected' });
    expect(signalOf(0)).toBe(signal);
  });

  it('has aborted already if it is first asked for after the disconnect', async () => {
    const { site, signalOf } = setUp();
    await (await site.send()).drop();
    expect(signalOf(0).aborted).toBe(true);
  });

  it('aborts only the unanswered among pipelined requests, wherever they stand', async () => {
    const { site, calls, signalOf } = setUp();
    const client = await site.write(await site.connect(), ...Array(5).fill(requestText('/')));
    const signals = [0, 1, 2, 3].map(signalOf);
    for (const index of [0, 2, 4]) await calls[index]!.answer();
    await client.drop();
    expect([...signals, signalOf(4)].map(({ aborted }) => aborted)).toEqual([
      false,
      true,
      false,
      true,
      false,
    ]);
  });

  it('adds nothing to a kept-alive connection with each request', async () => {
    const { site, calls, signalOf } = setUp();
    const client = await site.connect();
    const counts = new Set<number>();
    for (let index = 0; index < 15; index++) {
      await site.write(client, requestText('/'));
      signalOf(index);
      await calls[index]!.answer();
      await client.status(index);
      counts.add(client.peer.listenerCount('close'));
    }
    expect(counts.size).toBe(1);
  });
});

onEachExpress('guardOf', (newSite) => {
  it('is the guard while the hold lasts, and its signal tells of a disconnect', async () => {
    const site = newSite();
    const { promising, callbackStyle, calls } = manualHandlers();
    site.app.use(callbackStyle, exclusive(promising));
    const client = await site.send();
    const { req, res, next } = calls[0]!;
    expect(guardOf(req)).toBeUndefined();
    next();
    await settle();
    const guard = guardOf(req)!;
    await client.drop();
    expect(guard.signal.reason).toBe(requestSignal(req, res).reason);
    expect([guard.signal.aborted, guard.released]).toEqual([true, false]);
    await calls[1]!.answer();
    expect([guardOf(req), guard.released]).toEqual([undefined, true]);
  });

  it('lets a handler release early, and only once', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(exclusive(promising));
    for (let sent = 0; sent < 3; sent++) await site.send();
    guardOf(calls[0]!.req)!.release();
    await settle();
    expect(calls).toHaveLength(2);
    await calls[0]!.answer();
    expect(calls).toHaveLength(2);
  });

  const issuing = (fence: number) => Object.assign(new Leases(), { fence: fence - 1 });
  const [lock, permit] = [7, 90];
  it.each([
    ['a local permit', (h) => exclusive(limited(h, { concurrency: 1 }), { locks: issuing(lock) })],
    ['a local lock', (h) => exclusive(exclusive(h), { locks: issuing(lock) })],
    [
      'a leased permit',
      (h) => exclusive(limited(h, { semaphore: issuing(permit) }), { locks: issuing(lock) }),
    ],
    [
      'a permit outside',
      (h) => limited(exclusive(h, { locks: issuing(lock) }), { semaphore: issuing(permit) }),
    ],
  ])("has the leased lock's fence, when nested with %s", async (_, nest) => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(nest(promising));
    await site.send();
    await settle();
    expect(guardOf(calls[0]!.req)!.fence).toBe(lock);
    await calls[0]!.answer();
  });

  it('with an inherited fence still releases only the innermost hold', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    const [locks, semaphore] = [new Leases(), new Semaphore(1)];
    site.app.use(exclusive(limited(promising, { semaphore }), { locks }));
    await site.send();
    const guard = guardOf(calls[0]!.req)!;
    guard.release();
    expect([guard.released, semaphore.availablePermits, locks.local.size]).toEqual([true, 1, 1]);
    await calls[0]!.answer();
  });

  it('is the innermost guard of nested wrappers, which leave no listener behind', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    const [locks, semaphore] = [new KeyedMutex<string>(), new Semaphore(1)];
    site.app.use(exclusive(limited(promising, { semaphore }), { locks }));
    await site.send();
    const { req, res } = calls[0]!;
    guardOf(req)!.release();
    expect([semaphore.availablePermits, locks.size]).toEqual([1, 1]);
    await calls[0]!.answer();
    expect([locks.size, listenerCount(requestSignal(req, res))]).toEqual([0, 0]);
  });
});

describe.each([false, true])('a lease that rejects at once: %s', (rejectsAtOnce) => {
  onEachExpress('when it is lost', (newSite) => {
    const lost = new Error('lease lost');
    const setUp = () => ({ site: newSite(), locks: new Leases(rejectsAtOnce), ...manualHandlers() });

    it('tells the handler, waits for it, and then answers in its place', async () => {
      const { site, locks, promising, calls } = setUp();
      site.app.use(exclusive(promising, { locks }));
      const client = await site.send();
      const guard = guardOf(calls[0]!.req)!;
      locks.lose(lost);
      await settle();
      expect([guard.fence, guard.signal.reason, site.errors]).toEqual([1, lost, []]);
      calls[0]!.resolve();
      expect(await client.status()).toBe(500);
      expect(site.errors).toEqual([lost]);
    });

    it('reports the loss although the handler answered', async () => {
      const { site, locks, callbackStyle, calls } = setUp();
      site.app.use(limited(callbackStyle, { semaphore: locks }));
      await site.send();
      locks.lose(lost);
      await calls[0]!.answer();
      expect(site.errors).toEqual([lost]);
    });

    it('does not call next again after the handler has failed', async () => {
      const { site, locks, promising, calls } = setUp();
      const second: unknown[] = [];
      site.app.use(exclusive(promising, { locks }));
      await site.send();
      site.app.use((error: unknown, _req: any, _res: any, _next: any) => second.push(error));
      locks.lose(lost);
      calls[0]!.reject(lost);
      await settle();
      expect([site.errors, second]).toEqual([[lost], []]);
    });

    it('reaches a handler under an inner wrapper', async () => {
      const { site, locks, promising, calls } = setUp();
      site.app.use(exclusive(limited(promising, { concurrency: 1 }), { locks }));
      await site.send();
      locks.lose(lost);
      expect(guardOf(calls[0]!.req)!.signal.reason).toBe(lost);
      calls[0]!.resolve();
      await settle();
      expect(site.errors).toEqual([lost]);
    });

    it('keeps a handler that waits in an inner wrapper from running without the lock', async () => {
      const { site, locks, promising, calls } = setUp();
      const semaphore = new Semaphore(0);
      site.app.use(exclusive(limited(promising, { semaphore }), { locks }));
      const client = await site.send();
      semaphore.addPermits(1);
      locks.lose(lost);
      expect(await client.status()).toBe(500);
      expect([calls, site.errors, semaphore.availablePermits]).toEqual([[], [lost], 1]);
    });
  });
});

describe('outside a server', () => {
  it('serves a request that has no connection, as serverless adapters make them', async () => {
    const req = new IncomingMessage({} as any);
    const res = new ServerResponse(req);
    await exclusive((_req, response, _next) => response.end())(req, res, () => {});
    expect([res.writableEnded, requestSignal(req, res).aborted]).toEqual([true, false]);
  });

  it('names a missing request or response', () => {
    expect(() => guardOf(undefined as any)).toThrow(/req must be a request, got undefined/);
    expect(() => requestSignal(undefined as any, {} as any)).toThrow(/req must be a request/);
    expect(() => requestSignal({} as any, undefined as any)).toThrow(/res must be a response, got undefined/);
  });
});
