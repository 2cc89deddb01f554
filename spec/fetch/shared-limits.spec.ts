// `semaphore`, a `perKey` function and `refresh`. The limiter's specs have the rules that the two share.
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import nodeFetch from 'node-fetch';
import { once } from 'node:events';
import {
  hasRedisServer,
  type RedisServer,
  startRedisServer,
} from '../../examples/redis-bank/redis-server.js';
import { type PerKeyLimits, Semaphore, throttleFetch, throttleOf } from '../../lib/index.js';
import { LeaseLostError, RedisSemaphore } from '../../lib/redis/index.js';
import { deferred, flush } from '../support/async.js';
import { advance, closeServers, empty, serve, throttled } from './support.js';

describe('on fake timers', () => {
  beforeEach(() => void jest.useFakeTimers());
  afterEach(() => void jest.useRealTimers());

  it('two throttles share a semaphore, whose permit is held until the body has ended', async () => {
    const semaphore = new Semaphore(1);
    const [first, second] = [throttled({ semaphore }), throttled({ semaphore })];
    const [result] = first.get('a/1');
    second.get('b/1');
    await flush();
    first.calls[0]!.answer(new Response(new ReadableStream()));
    await advance(5000);
    expect(second.urls()).toEqual([]);
    await result!.value.body!.cancel();
    await flush();
    expect(second.urls()).toEqual(['b/1']);
  });

  it('a retry holds no permit while it waits', async () => {
    const semaphore = new Semaphore(1);
    const { get, calls } = throttled({ semaphore, retries: 1 });
    get('a/1');
    await flush();
    calls[0]!.answer(empty(429, { 'retry-after': '1' }));
    await advance(999);
    const whileWaiting = semaphore.availablePermits;
    await advance(1);
    expect({ whileWaiting, whenSent: semaphore.availablePermits }).toEqual({ whileWaiting: 1, whenSent: 0 });
  });

  it('a perKey function gives each origin its limits, which cover bodies, and refresh asks it again', async () => {
    const plans: Record<string, PerKeyLimits> = {
      'http://a': { concurrency: 1 },
      'http://b': { concurrency: 1 },
    };
    const { limited, get, calls, urls } = throttled({ perKey: (origin) => plans[origin] });
    get('a/1', 'a/2', 'b/1', 'b/2', 'c/1', 'c/2');
    await flush();
    calls[0]!.answer(new Response(new ReadableStream()));
    await advance(0);
    expect(urls()).toEqual(['a/1', 'b/1', 'c/1', 'c/2']);
    plans['http://a'] = plans['http://b'] = { concurrency: 2 };
    throttleOf(limited).refresh('http://a');
    await flush();
    expect(urls().slice(4)).toEqual(['a/2']);
    throttleOf(limited).refresh();
    await flush();
    expect(urls().slice(4)).toEqual(['a/2', 'b/2']);
  });

  it('refresh keeps a pause and a learned quota', async () => {
    const { limited, get, calls, times } = throttled({ rate: 'auto', perKey: () => ({ concurrency: 5 }) });
    get('a/1', 'a/2');
    await flush();
    calls[0]!.answer(empty(200, { 'ratelimit-remaining': '0', 'ratelimit-reset': '3' }));
    await flush();
    throttleOf(limited).refresh();
    await advance(5000);
    expect(times()).toEqual([0, 3000]);
  });

  it('a perKey function that throws for the origin that a redirect reached does not fail the call', async () => {
    const perKey = jest.fn((origin: string) => (origin === 'http://a' ? undefined : JSON.parse('{')));
    const { get, calls } = throttled({ perKey });
    const [result] = get('a/1');
    await flush();
    const refusal = empty(429, { 'retry-after': '1' });
    calls[0]!.answer(
      Object.defineProperties(refusal, { redirected: { value: true }, url: { value: 'http://b/' } }),
    );
    await flush();
    expect({ status: result!.value?.status, asked: perKey.mock.calls }).toEqual({
      status: 429,
      asked: [['http://a'], ['http://b']],
    });
  });
});

(process.env.CI || hasRedisServer() ? describe : describe.skip)('a lost lease on Redis', () => {
  let server: RedisServer;
  let client: Redis;
  let semaphore: RedisSemaphore;

  beforeAll(async () => {
    server = await startRedisServer();
    client = new Redis(server.port, '127.0.0.1');
  });
  beforeEach(() => {
    semaphore = new RedisSemaphore(client, 'model', 1, { lease: 600 });
  });
  afterEach(async () => {
    await semaphore.close();
    await closeServers();
  });
  afterAll(async () => {
    client.disconnect();
    await server.stop();
  });

  it.each([
    { when: 'before the headers', name: 'fetch', fetch, hasHeaders: false },
    { when: 'in the body', name: 'fetch', fetch, hasHeaders: true },
    { when: 'in the body', name: 'node-fetch', fetch: nodeFetch as never, hasHeaders: true },
  ])('$when ends a request over $name with LeaseLostError, and no retry', async ({ fetch, hasHeaders }) => {
    const closed = deferred<unknown>();
    const origin = await serve((_req, res) => {
      closed.resolve(once(res, 'close'));
      if (hasHeaders) res.write('start');
      else void client.flushall();
    });
    const retryIf = jest.fn(() => true);
    const api = throttleFetch({ semaphore, retries: 3, retryIf, fetch });
    const reading = api(origin).then((response) => Promise.all([response.text(), client.flushall()]));
    await expect(reading).rejects.toBeInstanceOf(LeaseLostError);
    await Promise.all([closed.promise, throttleOf(api).whenIdle()]);
    expect(retryIf).not.toHaveBeenCalled();
  });

  it('fails the body of a mock that ignores its signal', async () => {
    const api = throttleFetch({ semaphore, fetch: async () => new Response(new ReadableStream()) });
    const reading = (await api('http://a/')).text();
    await expect(Promise.all([reading, client.flushall()])).rejects.toBeInstanceOf(LeaseLostError);
  });
});
