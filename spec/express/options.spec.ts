// Arguments, names, and locks that are not plainly this package's own.
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import { IncomingMessage, ServerResponse } from 'node:http';
import { enableDiagnostics, enableMetrics, formatSnapshot, snapshot } from '../../lib/diagnostics/index.js';
import { exclusive, guardOf, limited, requestSignal } from '../../lib/express/index.js';
import { KeyedMutex, OverloadError, Semaphore, TimeoutError } from '../../lib/index.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle } from './harness.js';

afterEach(() => void jest.restoreAllMocks());
const handler = () => {};

describe('the arguments', () => {
  it.each<[() => unknown, ErrorConstructor, RegExp]>([
    [() => exclusive(undefined as any), TypeError, /handler must be a function, got undefined/],
    [() => exclusive(null as any), TypeError, /handler must be a function, got null/],
    [() => exclusive('/path' as any), TypeError, /handler must be a function/],
    [() => exclusive([handler] as any), TypeError, /handler must be a function/],
    [() => exclusive({} as any, {}), TypeError, /handler must be a function/],
    [() => exclusive(new KeyedMutex() as any), TypeError, /handler must be a function/],
    [() => exclusive(Promise.resolve(handler) as any), TypeError, /handler must be a function/],
    [() => limited(new Semaphore(1) as any), TypeError, /handler must be a function/],
    [() => (limited as any)(), TypeError, /got neither/],
    [() => exclusive({ locks: { withLock() {} } as any }), TypeError, /locks must be/],
    [() => exclusive({ locks: { withLocks() {} } as any }), TypeError, /locks must be/],
    [() => exclusive({ name: 7 as any }), TypeError, /name must be a string, got 7/],
    [() => exclusive({ holdTimeout: -1 }), RangeError, /holdTimeout .* -1/],
    [() => exclusive({ shed: true } as any), TypeError, /shed is for limited with concurrency/],
    [() => exclusive({ shed: 0 } as any), TypeError, /shed must be a boolean/],
    [() => limited({ semaphore: new Semaphore(1), shed: true } as any), TypeError, /shed is for limited/],
    [() => limited({ concurrency: 1, shed: 'yes' as any }), TypeError, /shed must be a boolean, got "yes"/],
    [() => limited({ concurrency: 1, key: 'id' as any }), TypeError, /key must be a function/],
    [
      () => limited({ semaphore: new Semaphore(1), key: () => 1 }),
      TypeError,
      /key needs concurrency or a Redis/,
    ],
  ])('are checked when the route is made (%#)', (make, Kind, message) => {
    expect(make).toThrow(Kind);
    expect(make).toThrow(message);
  });

  it('bring one warning for each option that is not known', () => {
    const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
    const shared = {
      key: () => 1,
      name: 'n',
      timeout: 1,
      maxWaiters: 1,
      disconnectGrace: 1,
      holdTimeout: 1,
      shed: false,
    };
    for (let times = 0; times < 2; times++) {
      exclusive(handler, { ...shared, locks: undefined, concurrency: 2 } as any);
      limited({ ...shared, concurrency: 1, semaphore: undefined, locks: undefined } as any);
    }
    expect(warn.mock.calls).toEqual([
      [expect.stringMatching(/exclusive .*"concurrency"/)],
      [expect.stringMatching(/limited .*"locks"/)],
    ]);
  });
});

onEachExpress('the name of a route', (newSite) => {
  it.each([
    [{ name: 'checkout' }, true, 'limited(checkout)'],
    [{}, true, 'limited(callbackStyle)'],
    [{}, false, 'limited()'],
  ])('is in its errors (%#)', async (options, wraps, label) => {
    const site = newSite();
    const { callbackStyle } = manualHandlers();
    const all = { concurrency: 1, timeout: 0, ...options };
    site.app.use(wraps ? limited(callbackStyle, all) : limited(all), callbackStyle);
    for (let sent = 0; sent < 2; sent++) await site.send();
    expect(site.errors[0].message).toBe(`Timed out after 0 ms waiting to enter ${label}`);
    expect(Error.stackTraceLimit).toBeGreaterThan(0);
    expect(site.errors[0].stack).toMatch(/^TimeoutError: Timed out [^]*options\.spec\.ts/);
  });

  it('is in a snapshot, with the keys that are in use and no others', async () => {
    using _diagnostics = enableDiagnostics();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(
      exclusive({ name: 'cart', key: (req) => req.url! }),
      limited({ concurrency: 2 }),
      limited(promising, { concurrency: 1, name: 'export', key: (req) => req.url }),
    );
    await site.send('/ann');
    const text = formatSnapshot(snapshot());
    expect(text).toMatch(/KeyedMutex "cart" key "\/ann"/);
    expect(text).toMatch(/Semaphore "limited\(\)"(?! key)/);
    expect(text).toContain('Semaphore "export" key "/ann"');
    await calls[0]!.answer();
  });

  it.each([
    ['its own lock', () => exclusive({ name: 'route' }), 'KeyedMutex'],
    ['a given lock', () => exclusive({ name: 'route', locks: new KeyedMutex<string>() }), 'exclusive'],
    [
      'its own permits',
      () => limited({ name: 'route', concurrency: 1, key: () => 1, shed: true }),
      'Semaphore',
    ],
    ['a given semaphore', () => limited({ name: 'route', semaphore: new Semaphore(1) }), 'limited'],
  ])('publishes each wait and hold once, on %s', async (_what, make, kind) => {
    using _metrics = enableMetrics();
    const events: unknown[] = [];
    const record = (event: unknown) => events.push(event);
    for (const channel of ['unpark:acquire', 'unpark:release']) subscribe(channel, record);
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(make(), promising);
    for (let sent = 0; sent < 2; sent++) await site.send();
    await (await site.send()).drop();
    for (const call of calls) await call.answer();
    for (const channel of ['unpark:acquire', 'unpark:release']) unsubscribe(channel, record);
    const pair = ['waitTime', 'holdTime'].map((time) => ({
      kind,
      name: 'route',
      [time]: expect.any(Number),
    }));
    expect(events).toEqual([...pair, ...pair]);
  });
});

onEachExpress('a lock of the user', (newSite) => {
  const defaults = { timeout: 10, holdTimeout: 10 };
  it.each([
    ['lock', () => exclusive({ locks: new KeyedMutex<string>({ defaults }), timeout: Infinity })],
    ['set of keys', () => exclusive({ locks: new KeyedMutex<string>({ defaults }), key: () => [1, 2] })],
    ['semaphore', () => limited({ semaphore: new Semaphore(1, { defaults }) })],
  ])('does not apply its defaults to a route: %s', async (_kind, make) => {
    fakeClock();
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(make(), promising);
    for (let sent = 0; sent < 2; sent++) await site.send();
    await elapse(1000);
    const { aborted } = guardOf(calls[0]!.req)!.signal;
    await calls[0]!.answer();
    expect({ aborted, started: calls.length, errors: site.errors }).toEqual({
      aborted: false,
      started: 2,
      errors: [],
    });
  });

  it.each([
    ['lock', (other: any, options: object) => exclusive({ locks: new other.KeyedMutex(), ...options })],
    [
      'semaphore',
      (other: any, options: object) => limited({ semaphore: new other.Semaphore(1), ...options }),
    ],
  ])('may be a %s from another copy of the package, whose refusals are a 503', async (_kind, make) => {
    let other: any;
    await jest.isolateModulesAsync(async () => void (other = await import('../../lib/index.js')));
    const site = newSite();
    const [front, { promising, calls }] = [manualHandlers(), manualHandlers()];
    site.app.use(front.callbackStyle, make(other, { maxWaiters: 1, timeout: 5 }), promising);
    expect(other.KeyedMutex).not.toBe(KeyedMutex);
    const clients = [await site.send(), await site.send(), await site.send()];
    for (const { next } of front.calls) next();
    expect([await clients[1]!.status(), await clients[2]!.status()]).toEqual([503, 503]);
    expect(site.errors).toEqual([expect.any(OverloadError), expect.any(TimeoutError)]);
    await calls[0]!.answer();
    expect(await clients[0]!.status()).toBe(200);
  });

  it.each([
    ['withLock', KeyedMutex, () => exclusive()],
    ['withLocks', KeyedMutex, () => exclusive({ key: () => [1, 2] })],
    ['withPermit', Semaphore, () => limited({ semaphore: new Semaphore(1) })],
  ])('may have its %s replaced, which gets a real signal', async (method, Class: any, make) => {
    const site = newSite();
    site.app.use(make(), (_req, res) => res.end());
    const spy = jest.spyOn(Class.prototype, method);
    expect(await (await site.send()).status()).toBe(200);
    expect(spy.mock.calls.map((args) => args.at(-1))).toStrictEqual([
      { signal: expect.any(AbortSignal), timeout: 30_000 },
    ]);
  });

  it.each([
    ['its own lock', () => exclusive()],
    ['its own permits', () => limited({ concurrency: 1 })],
    ['a given semaphore', () => limited({ semaphore: new Semaphore(1) })],
  ])('is not needed for a request to pay for no signal: %s', async (_what, make) => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(make(), promising);
    const clients = [await site.connect(), await site.connect()];
    const made = jest.spyOn(AbortController.prototype, 'signal', 'get');
    for (const client of clients) await site.write(client, 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await calls[0]!.answer();
    expect([calls.length, made.mock.calls.length]).toEqual([2, 0]);
    expect(guardOf(calls[1]!.req)!.signal).toBeInstanceOf(AbortSignal);
    expect(made).toHaveBeenCalled();
  });
});

it('a mock lock that does not wait for its callback still gives the handler its guard', async () => {
  const guard = { signal: new AbortController().signal, released: false, release: handler };
  const withPermit = async (fn: any) => void fn(guard);
  const [req, res]: any[] = [{}, { end: handler }];
  const hold = limited({ semaphore: { withPermit } })(req, res, handler);
  await settle();
  expect(guardOf(req)).toBe(guard);
  res.end();
  await hold;
  expect(guardOf(req)).toBeUndefined();
});

describe('a failure', () => {
  it('of a lease between its grant and the start keeps the handler from running', async () => {
    const [run, next, lost] = [jest.fn(), jest.fn(), new Error('lease lost')];
    const withPermit = async (fn: any) => fn({ signal: AbortSignal.abort(lost), released: false });
    await limited(run, { semaphore: { withPermit } })({}, { end: handler }, next);
    expect([run.mock.calls, next.mock.calls]).toEqual([[], [[lost]]]);
  });

  it.each([
    ['', 'A handler or its lock failed with ""'],
    [0, 'A handler or its lock failed with 0'],
  ])('that is falsy is shown in the error that takes its place (%#)', async (thrown, message) => {
    const next = jest.fn();
    await exclusive(() => Promise.reject(thrown))({}, { end: handler }, next);
    expect(next.mock.calls).toMatchObject([[{ message }]]);
  });
});

describe('a mock response', () => {
  const bare = () => new IncomingMessage(undefined as any);

  it.each([
    ['an emitter', () => Object.assign(new EventEmitter(), { end: jest.fn() })],
    ['a real one', () => Object.assign(new ServerResponse(bare()), { end: jest.fn() })],
  ])('is ended by its call of end: %s', async (_kind, make) => {
    const [res, locks]: [any, KeyedMutex<string>] = [make(), new KeyedMutex()];
    const { end } = res;
    void exclusive((_req: any, response: any) => response.end('body'), { locks })(bare(), res, handler);
    await settle();
    expect([end.mock.calls, locks.size]).toEqual([[['body']], 0]);
  });

  it('with no connection still holds through an end that was put off after the headers', async () => {
    const [res, locks]: [any, KeyedMutex<string>] = [new ServerResponse(bare()), new KeyedMutex()];
    res.end = () => res.flushHeaders();
    void exclusive({ locks })(bare(), res, () => res.end());
    await settle();
    expect(locks.size).toBe(1);
    ServerResponse.prototype.end.call(res);
    await settle();
    expect(locks.size).toBe(0);
  });

  it('is left as it is by requestSignal', () => {
    const res = { end: handler };
    expect([requestSignal({} as any, res as any).aborted, res.end]).toEqual([false, handler]);
  });

  it('that is none is named to next', async () => {
    const next = jest.fn();
    await exclusive()({} as any, undefined as any, next);
    await exclusive()(null as any, {} as any, next);
    expect(next.mock.calls.map(([error]: any) => error.message)).toEqual([
      'res must be a response, got undefined',
      'req must be a request, got null',
    ]);
  });
});
