import { describe, expect, it } from '@jest/globals';
import { limited } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { manualHandlers, onEachExpress, settle } from './harness.js';

onEachExpress('limited', (newSite) => {
  it('admits `concurrency` requests, and the rest in order as places come free', async () => {
    const site = newSite();
    const { promising, calls, urls } = manualHandlers();
    site.app.use(limited(promising, { concurrency: 2 }));
    for (const path of ['/a', '/b', '/c', '/d']) await site.send(path);
    expect(urls()).toEqual(['/a', '/b']);
    await calls[1]!.answer();
    expect(urls()).toEqual(['/a', '/b', '/c']);
  });

  it('admits everyone at a concurrency of Infinity', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(limited(promising, { concurrency: Infinity, maxWaiters: 0 }));
    for (let sent = 0; sent < 3; sent++) await site.send();
    expect(calls).toHaveLength(3);
  });

  it('shares a semaphore among routes, and follows changes to its permits', async () => {
    const site = newSite();
    const { promising, urls } = manualHandlers();
    const semaphore = new Semaphore(1);
    for (const path of ['/a', '/b']) site.app.get(path, limited(promising, { semaphore }));
    for (const path of ['/a', '/b']) await site.send(path);
    expect(urls()).toEqual(['/a']);
    semaphore.addPermits(1);
    await settle();
    expect(urls()).toEqual(['/a', '/b']);
  });
});

describe('limited, given bad arguments', () => {
  it.each<[any, ErrorConstructor, RegExp]>([
    [undefined, TypeError, /concurrency or semaphore, got neither/],
    [{ concurrency: 1, semaphore: new Semaphore(1) }, TypeError, /concurrency or semaphore, got both/],
    [4, TypeError, /options must be an options object, got 4/],
    [{ concurrency: 0 }, RangeError, /concurrency .* 0/],
    [{ concurrency: -1 }, RangeError, /concurrency .* -1/],
    [{ concurrency: NaN }, RangeError, /concurrency .* NaN/],
    [{ concurrency: 1.5 }, RangeError, /concurrency .* 1.5/],
    [{ concurrency: '4' }, TypeError, /concurrency .* "4"/],
    [{ semaphore: null }, TypeError, /semaphore must be a Semaphore/],
    [{ semaphore: new KeyedMutex() }, TypeError, /semaphore must be a Semaphore/],
  ])('throws when the route is made (%#)', (options, Kind, message) => {
    expect(() => limited(() => {}, options)).toThrow(Kind);
    expect(() => limited(() => {}, options)).toThrow(message);
  });
});
