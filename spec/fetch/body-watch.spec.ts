// The ways to see a body end, beyond the relay itself.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { PassThrough, Readable, Stream } from 'node:stream';
import { throttleFetch, throttleOf, type ThrottleFetchOptions } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance } from './support.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

function answeredWith(answer: Response, options: ThrottleFetchOptions = {}) {
  const api = throttleFetch({ concurrency: 1, ...options, fetch: async () => answer });
  return { pending: api('http://a/'), isHeld: () => throttleOf(api).activeCount === 1 };
}

function openBody() {
  let controller!: ReadableStreamDefaultController;
  const source = new ReadableStream({ start: (made) => void (controller = made) });
  controller.enqueue(Buffer.from('a=1'));
  const answer = new Response(source, { headers: { 'content-type': 'application/x-www-form-urlencoded' } });
  return { answer, source, controller };
}

describe('on Node', () => {
  it.each(['arrayBuffer', 'blob', 'formData', 'json', 'text'] as const)(
    'a body that %s() reads at once needs no second stream, and holds its slot to the end',
    async (method) => {
      const { answer, source, controller } = openBody();
      const { pending, isHeld } = answeredWith(answer);
      const response = await pending;
      const [first, second] = [track<unknown>(response[method]()), track<unknown>(response[method]())];
      await advance(5000);
      expect([response === answer, response.body === source, response.bodyUsed]).toEqual([true, true, true]);
      expect([second.error.name, isHeld()]).toEqual(['TypeError', true]);
      expect(() => response.clone()).toThrow(/consumed/);
      controller.close();
      await advance(0);
      expect([first.state, isHeld()]).toEqual([method === 'json' ? 'rejected' : 'fulfilled', false]);
    },
  );

  it('a body that is streamed at once holds its slot until it is cancelled', async () => {
    const { pending, isHeld } = answeredWith(openBody().answer);
    const response = await pending;
    expect([response.bodyUsed, response.body === response.body]).toEqual([false, true]);
    const reader = response.body!.getReader();
    expect([(await reader.read()).value.length, response.bodyUsed, isHeld()]).toEqual([3, true, true]);
    await reader.cancel();
    expect(isHeld()).toBe(false);
  });

  it('a body that is taken behind its back loses no slot', async () => {
    const { pending, isHeld } = answeredWith(new Response('text'));
    const response = await pending;
    expect([await Response.prototype.text.call(response), response.bodyUsed]).toEqual(['text', true]);
    await flush();
    expect(isHeld()).toBe(false);
  });

  it('the response gains no keys, and can be spied on or throttled again', async () => {
    const inner = throttleFetch({ concurrency: 1, fetch: async () => new Response('text') });
    const outer = throttleFetch({ concurrency: 1, fetch: inner });
    const response = await outer('http://a/');
    jest.spyOn(response, 'text');
    expect([Object.keys(response), await response.text()]).toEqual([[], 'text']);
    expect([inner, outer].map((api) => throttleOf(api).activeCount)).toEqual([0, 0]);
  });
});

it.each([{}, { node: '24.0.0' }])(
  'where process.versions is %p, the response is one that native code can read',
  async (versions) => {
    const real = Object.getOwnPropertyDescriptor(process, 'versions')!;
    Object.defineProperty(process, 'versions', { value: versions });
    const answer = Object.defineProperties(new Response('text', { status: 201, statusText: 'Made' }), {
      url: { value: 'http://a/' },
      redirected: { value: true },
      type: { value: 'cors' },
    });
    const { pending, isHeld } = answeredWith(answer);
    const response = await pending;
    Object.defineProperty(process, 'versions', real);
    await flush();
    const { url, redirected, type, headers, status, statusText, ok } = response.clone();
    expect([url, redirected, type, headers === answer.headers]).toEqual(['http://a/', true, 'cors', true]);
    expect([status, statusText, ok]).toEqual([201, 'Made', true]);
    expect([await Response.prototype.text.call(response), isHeld()]).toEqual(['text', false]);
  },
);

it('with no cap, the response is untouched', async () => {
  const { pending, isHeld } = answeredWith(openBody().answer, { concurrency: Infinity });
  expect([Object.getPrototypeOf(await pending) === Response.prototype, isHeld()]).toEqual([true, false]);
});

it('an unread body needs no timer under an unreadTimeout of Infinity', async () => {
  const { isHeld } = answeredWith(openBody().answer, { readAhead: 1, unreadTimeout: Infinity });
  await advance(0);
  expect([isHeld(), jest.getTimerCount()]).toEqual([true, 0]);
});

it.each([
  ['Node.js/24', 1],
  ['Cloudflare-Workers', 0],
])('on %s, %p bodies are registered to be closed when collected', async (userAgent, count) => {
  const real = Object.getOwnPropertyDescriptor(globalThis, 'navigator') ?? { value: undefined };
  Object.defineProperty(globalThis, 'navigator', { value: { userAgent }, configurable: true });
  const register = jest.spyOn(FinalizationRegistry.prototype, 'register');
  const { answer, source } = openBody();
  const { body } = await answeredWith(answer).pending;
  Object.defineProperty(globalThis, 'navigator', real);
  const cleanUps = register.mock.calls.filter(
    ([target, held]) => target === body && typeof held === 'function',
  );
  expect([cleanUps.length, body === source]).toEqual([count, false]);
});

describe('a Node stream', () => {
  async function streamed(
    options: ThrottleFetchOptions = {},
    body = new PassThrough() as PassThrough | Readable,
  ) {
    const { pending, isHeld } = answeredWith({ status: 200, body } as never, { readAhead: 4, ...options });
    await pending;
    return { body: body as PassThrough, isHeld };
  }

  it.each<[string, (body: PassThrough) => unknown]>([
    ['has arrived, unread', (body) => body.end('abc')],
    ['is destroyed', (body) => body.destroy()],
    ['fails', (body) => body.emit('error', new Error('aborted'))],
  ])('holds its slot until it %s', async (_, end) => {
    const { body, isHeld } = await streamed();
    await advance(5000);
    expect(isHeld()).toBe(true);
    end(body);
    await advance(0);
    expect([isHeld(), jest.getTimerCount()]).toEqual([false, 0]);
  });

  it.each([
    ['Readable.from', () => Readable.from([Buffer.from('a'), Buffer.from('b')])],
    [
      'a Readable that pushes when asked',
      () =>
        new Readable({
          read() {
            this.push('ab');
            this.push(null);
          },
        }),
    ],
  ])(
    'from %s, which has no writing side, holds none once it has arrived, and stays whole',
    async (_, make) => {
      const { body, isHeld } = await streamed({}, make());
      await advance(0);
      expect({ isHeld: isHeld(), timers: jest.getTimerCount() }).toEqual({ isHeld: false, timers: 0 });
      jest.useRealTimers();
      expect(Buffer.concat(await body.toArray()).toString()).toBe('ab');
    },
  );

  it("whose end cannot be seen, because Node's private state is gone, holds none", async () => {
    const { isHeld } = await streamed({}, new Stream() as never);
    expect(isHeld()).toBe(false);
  });

  it('that has arrived already holds none', async () => {
    const body = new PassThrough().end('abc');
    await advance(0);
    expect((await streamed({}, body)).isHeld()).toBe(false);
  });

  it('stops counting when it is full and nobody reads, and stays whole', async () => {
    const { body, isHeld } = await streamed();
    body.write('abcdef');
    for (let reads = 0; reads < 2; reads++) {
      await advance(900);
      body.read(1);
    }
    await advance(1199);
    expect(isHeld()).toBe(true);
    await advance(1);
    expect([isHeld(), String(body.read())]).toEqual([false, 'cdef']);
  });

  it('needs no timer under an unreadTimeout of Infinity', async () => {
    const { isHeld } = await streamed({ unreadTimeout: Infinity });
    expect([isHeld(), jest.getTimerCount()]).toEqual([true, 0]);
  });
});

it('has a timer that keeps the process alive for a request behind an unread body, and for no other', async () => {
  const api = throttleFetch({ concurrency: 1, readAhead: 1, fetch: async () => new Response('text') });
  await api('http://a/');
  await advance(0);
  const alone = jest.getTimerCount();
  void api('http://a/');
  await advance(999);
  expect([alone, jest.getTimerCount()]).toEqual([1, 2]);
});
