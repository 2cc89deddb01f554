// throttleFetch over each runtime's own fetch, whose bodies and responses all differ.
import { type AnsweredAttempt, throttleFetch, throttleOf, TimeoutError } from 'unpark';
import { fails, same } from './expect.js';
import { capsEveryReader, readsAsFetchReads, sendsWhatFetchSends } from './fetch-parity.js';
import type { Scenarios } from './host.js';

const times = <T>(count: number, make: () => Promise<T>): Promise<T[]> =>
  Promise.all(Array.from({ length: count }, make));

export const fetchScenarios: Scenarios = {
  'throttleFetch sends what fetch sends': ({ origin }) => sendsWhatFetchSends(throttleFetch, origin),

  'throttleFetch gives a response that reads as that of fetch': ({ origin }) =>
    readsAsFetchReads(throttleFetch, origin),

  'throttleFetch caps open bodies, however they are read': ({ origin }) =>
    capsEveryReader(throttleFetch, origin),

  async 'throttleFetch caps bodies that nobody reads yet, and lets none of them block the rest'({ origin }) {
    const api = throttleFetch({ concurrency: 1, unreadTimeout: 60_000 });
    const responses = await times(5, () => api(`${origin}/slow`));
    same(await Promise.all(responses.map((response) => response.text())), ['1', '1', '1', '1', '1']);
  },

  async 'throttleFetch stops counting an ignored body too big to read ahead, which stays readable'({
    origin,
  }) {
    const api = throttleFetch({ concurrency: 1, readAhead: 1024, unreadTimeout: 20 });
    const [ignored, next] = await Promise.all([api(`${origin}/big`), api(`${origin}/text`)]);
    same([await next.text(), (await ignored.text()).length], ['text', 2 ** 21]);
  },

  async 'throttleFetch frees the slot of a body that is cancelled or aborted'({ origin }) {
    const api = throttleFetch({ concurrency: 1, unreadTimeout: 60_000 });
    await (await api(`${origin}/endless`)).body!.cancel();
    const controller = new AbortController();
    const reading = (await api(`${origin}/endless`, { signal: controller.signal })).text();
    controller.abort();
    same(await reading.catch(() => 'aborted'), 'aborted');
    same(await (await api(`${origin}/text`)).text(), 'text');
  },

  async 'throttleFetch fails a body that has gone silent, and frees its slot'({ origin }) {
    const api = throttleFetch({ concurrency: 1, bodyTimeout: 50 });
    await fails(async () => (await api(`${origin}/endless`)).text(), TimeoutError);
    same(throttleOf(api).activeCount, 0);
  },

  async "throttleFetch caps the bodies of Bun's own node-fetch, which stay readable"({ origin }) {
    if (!('Bun' in globalThis)) return;
    // In a variable, so that no bundler looks for it.
    const name = 'node-fetch';
    const nodeFetch = ((await import(name)) as { default: typeof fetch }).default;
    for (const retryAfter of [
      undefined,
      async ({ response }: AnsweredAttempt) => void (await response.text()),
    ]) {
      const api = throttleFetch({ concurrency: 1, fetch: nodeFetch, retryAfter });
      const [first, second, third] = await times(3, () => api(`${origin}/slow`));
      let streamed = '';
      for await (const chunk of third!.body!) streamed += String(chunk);
      same([await first!.text(), await second!.json(), streamed], ['1', 1, '1']);
    }
  },

  async "throttleFetch resends a refused Request's body, and times out an attempt"({ origin }) {
    const request = new Request(`${origin}/busy-once`, { method: 'PUT', body: 'whole' });
    same(await (await throttleFetch({ retries: 1 })(request)).text(), 'served whole');
    const api = throttleFetch({ concurrency: 1, attemptTimeout: 20 });
    const unanswered = api(`${origin}/silent`);
    same(throttleOf(api).activeCount, 1);
    await fails(() => unanswered, TimeoutError);
  },

  async "throttleFetch with rate: 'auto' stays inside the quota that the server announces"({ origin }) {
    const api = throttleFetch({ rate: 'auto' });
    same(await times(7, async () => (await api(`${origin}/quota`)).text()), Array(7).fill('within'));
  },
};
