import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import { type RatedFetchOptions, throttleFetch, throttleOf, TimeoutError } from '../../lib/index.js';
import { track } from '../support/async.js';
import { advance } from './support.js';

beforeEach(() => void jest.useFakeTimers({ doNotFake: ['nextTick'] }));
afterEach(() => void jest.useRealTimers());

interface Server {
  response: Response;
  write(chunk: string): void;
  end(): void;
  isClosed(): boolean;
}

const servers: Record<string, () => Server> = {
  'a web stream'() {
    let controller!: ReadableStreamDefaultController;
    const cancel = jest.fn<() => void>();
    const body = new ReadableStream({ start: (made) => void (controller = made), cancel });
    return {
      response: new Response(body),
      write: (chunk) => controller.enqueue(Buffer.from(chunk)),
      end: () => controller.close(),
      isClosed: () => cancel.mock.calls.length > 0,
    };
  },
  'a Node stream'() {
    const body = new PassThrough();
    return {
      response: { status: 200, body, text: () => text(body) } as never,
      write: (chunk) => body.write(chunk),
      end: () => body.end(),
      isClosed: () => body.destroyed,
    };
  },
};

describe.each(Object.entries(servers))('%s', (_, newServer) => {
  async function open(options: RatedFetchOptions = {}) {
    const server = newServer();
    const api = throttleFetch({
      name: 'api',
      bodyTimeout: 100,
      ...options,
      fetch: async () => server.response,
    });
    return { server, response: await api('http://a/'), throttle: throttleOf(api) };
  }

  it.each<RatedFetchOptions>([{ concurrency: 1 }, {}, { concurrency: 1, releaseOn: 'headers' }])(
    'fails after a silence, counted from the last chunk, with %p',
    async (options) => {
      const { server, response, throttle } = await open(options);
      const result = track(response.text());
      await advance(99);
      server.write('a');
      await advance(99);
      expect({ state: result.state, active: throttle.activeCount }).toEqual({
        state: 'pending',
        active: options.concurrency && !options.releaseOn ? 1 : 0,
      });
      await advance(1);
      expect(result.error).toBeInstanceOf(TimeoutError);
      expect(result.error.message).toMatch(/100 ms .* throttleFetch "api".* stopped sending/);
      const state = {
        isClosed: server.isClosed(),
        active: throttle.activeCount,
        timers: jest.getTimerCount(),
      };
      expect(state).toEqual({ isClosed: true, active: 0, timers: 0 });
    },
  );

  it('fails though nobody reads it yet', async () => {
    const { server, response } = await open();
    await advance(100);
    expect(server.isClosed()).toBe(true);
    await expect(response.text()).rejects.toBeInstanceOf(TimeoutError);
  });

  it('does not count the time in which the reader holds it back, and counts again after that', async () => {
    const { server, response } = await open({ concurrency: 1, readAhead: 4 });
    server.write('full');
    await advance(10_000);
    const result = track(response.text());
    await advance(99);
    expect(result.state).toBe('pending');
    await advance(1);
    expect(result.error).toBeInstanceOf(TimeoutError);
  });

  it('stays readable once it has arrived, and leaves no timer', async () => {
    const { server, response } = await open();
    server.write('whole');
    server.end();
    await advance(0);
    expect(jest.getTimerCount()).toBe(0);
    await advance(1000);
    expect(await response.text()).toBe('whole');
  });

  it('lets the next requests go when two streams go silent under a cap of 2', async () => {
    const fetch = jest.fn(async () => newServer().response);
    const api = throttleFetch({ concurrency: 2, bodyTimeout: 100, fetch });
    const results = [1, 2, 3, 4].map(() => track(api('http://a/').then((response) => response.text())));
    await advance(100);
    expect(fetch).toHaveBeenCalledTimes(4);
    await advance(100);
    expect(results.map(({ error }) => error?.name)).toEqual(Array(4).fill('TimeoutError'));
  });
});

it.each(['retryAfter', 'retryIf'])('covers a read by %s', async (name) => {
  const api = throttleFetch({
    concurrency: 1,
    retries: 1,
    bodyTimeout: 100,
    [name]: async ({ response }: { response: Response }) => Boolean(await response.text()),
    fetch: async () => new Response(new ReadableStream(), { status: 500 }),
  });
  const result = track(api('http://a/'));
  await advance(100);
  expect({ error: result.error?.name, active: throttleOf(api).activeCount }).toEqual({
    error: 'TimeoutError',
    active: 0,
  });
});

it('is refused below 1 ms', () => {
  expect(() => throttleFetch({ bodyTimeout: 0 })).toThrow('bodyTimeout must be at least 1, got 0');
});
