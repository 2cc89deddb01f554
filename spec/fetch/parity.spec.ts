// `npm run check:runtimes` runs the same tables in the other runtimes.
import { afterEach, expect, it } from '@jest/globals';
import { throttleFetch } from '../../lib/index.js';
import { capsEveryReader, readsAsFetchReads, sendsWhatFetchSends } from '../../scripts/smoke/fetch-parity.js';
import { withServer } from '../../scripts/smoke/server.js';

afterEach(() => void Reflect.deleteProperty(Response.prototype, 'futureReader'));

it.each([
  ['sends what fetch sends, for each kind of input and body', sendsWhatFetchSends],
  [
    'gives a response that reads as that of fetch, through each member of Response.prototype',
    readsAsFetchReads,
  ],
  ['holds the slot under each of those members', capsEveryReader],
])('%s', async (_, compare) => {
  await expect(withServer('examples', (origin) => compare(throttleFetch, origin))).resolves.toBeUndefined();
});

it('holds the slot under a reader that Node adds later, and that reads past every property', async () => {
  await (await throttleFetch({ concurrency: 1, fetch: async () => new Response('x') })('http://a/')).text();
  const body = Object.getOwnPropertyDescriptor(Response.prototype, 'body')!.get!;
  Object.defineProperty(Response.prototype, 'futureReader', {
    configurable: true,
    value(this: Response) {
      return body.call(this).pipeThrough(new TextDecoderStream());
    },
  });
  await expect(
    withServer('examples', (origin) => capsEveryReader(throttleFetch, origin)),
  ).resolves.toBeUndefined();
});

it('keeps a late read working under a polyfill whose Response inherits its readers', async () => {
  const Native = Response;
  globalThis.Response = class extends Native {};
  try {
    const api = throttleFetch({ concurrency: 1, fetch: async () => new Response('whole') });
    const response = await api('http://a/');
    await new Promise((resolve) => setImmediate(resolve));
    expect(await response.text()).toBe('whole');
  } finally {
    globalThis.Response = Native;
  }
});
