// The manual's recipes against the models of their services, on fake timers.
import { afterEach, beforeEach, describe, expect, it, jest } from '@jest/globals';
import { throttleFetch, throttleOf } from '../../../lib/index.js';
import { track } from '../../support/async.js';
import { stopwatch } from '../support.js';
import {
  anthropic,
  type Call,
  discord,
  gemini,
  github,
  groq,
  type Model,
  openAi,
  shopify,
} from './models.js';
import { loadRecipe } from './recipes.js';

const SEEDS = Array.from({ length: Number(process.env.FETCH_SEEDS ?? 1) }, (_, i) => 104_729 * (i + 1));

/** sdks.spec.ts runs the real ones. */
class NoSdk {}
const NO_SDKS = { octokit: { Octokit: NoSdk }, openai: NoSdk, '@anthropic-ai/sdk': NoSdk };

let seed = 1;
function random() {
  seed = (seed * 48_271 + 11) % 2_147_483_647;
  return seed / 2_147_483_647;
}
const between = (least: number, most: number) => Math.round(least + random() * (most - least));
const delay = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));

beforeEach(() => {
  seed = SEEDS[0]!;
  jest.useFakeTimers({ now: Date.UTC(2030, 0, 6, 12) });
  jest.spyOn(Math, 'random').mockImplementation(random);
});
afterEach(() => {
  jest.restoreAllMocks();
  jest.useRealTimers();
});

/** A `fetch` that reaches `model` over a network of 5 to 25 ms each way. Accepted requests take about `latency`. */
function connect(model: Model, latency: number) {
  const log: { url: string; at: number; isRefusal: boolean }[] = [];
  const elapsed = stopwatch();
  const send = async (url: unknown, init: unknown) => {
    await delay(between(5, 25));
    const entry = { url: String(url), at: elapsed(), isRefusal: false };
    log.push(entry);
    const call = { url: entry.url, init: { method: 'GET', ...(init as object) } };
    const reply = await model.answer(call, () => delay(between(0.75 * latency, 1.25 * latency)));
    entry.isRefusal = reply.isRefusal;
    const headers = { ...reply.headers, date: new Date().toUTCString(), refusal: reply.isRefusal };
    await delay(between(5, 25));
    return Response.json(reply.body ?? {}, { status: reply.status, headers: headers as never });
  };
  return { send, log, elapsed, refused: () => log.filter(({ isRefusal }) => isRefusal).length };
}

/** Lets time pass until `work` has settled. */
async function finish<T>(work: Promise<T>) {
  const result = track(work);
  await jest.advanceTimersByTimeAsync(0);
  while (result.state === 'pending' && jest.getTimerCount() > 0) await jest.runOnlyPendingTimersAsync();
  if (result.state !== 'fulfilled') throw result.error ?? new Error('The calls are stuck');
  return result.value;
}

/** Makes all the calls at once. Gives how many failed, and when the last ended. */
async function callAll(api: typeof fetch, calls: Call[]) {
  const elapsed = stopwatch();
  const results = await finish(
    Promise.all(
      calls.map(async ({ url, init }) => {
        const response = await api(url, init);
        await response.text();
        return { hasFailed: response.headers.get('refusal') === 'true', at: elapsed() };
      }),
    ),
  );
  return {
    failed: results.filter(({ hasFailed }) => hasFailed).length,
    took: Math.max(...results.map(({ at }) => at)),
  };
}

const times = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, i) => make(i));
const get = (path: string): Call => ({ url: `http://service${path}`, init: { method: 'GET' } });
const post = (path: string, fields: object = {}): Call => ({
  url: `http://service${path}`,
  init: { method: 'POST', body: JSON.stringify(fields) },
});

/** A model call whose sizes vary from half of the given numbers of tokens to one and a half. */
const prompt = (input: number, output: number) => () =>
  post('/models/small:generate', {
    model: 'small',
    prompt: 'word'.repeat(between(input / 2, 1.5 * input)),
    max_tokens: between(output / 2, 1.5 * output),
  });

function query(): Call {
  const first = between(5, 100);
  const { url, init } = post('/graphql.json', { variables: { first } });
  return { url, init: { ...init, points: first } };
}

interface Load {
  recipe: string;
  title: string;
  model: () => Model;
  call: (index: number) => Call;
  latency: number;
}

const load = (
  recipe: string,
  title: string,
  model: Load['model'],
  call: Load['call'],
  latency = 200,
): Load => ({
  ...{ recipe, title, model, call, latency },
});

const modelLoads = [
  load('OpenAI', 'tokens are scarce', openAi, prompt(800, 500)),
  load(
    'OpenAI',
    'requests are scarce',
    () => openAi({ requestsAMinute: 60, tokensAMinute: 150_000 }),
    prompt(200, 200),
  ),
  load('Anthropic', 'input is scarce', anthropic, prompt(1200, 100)),
  load('Anthropic', 'output is scarce', anthropic, prompt(200, 400)),
  load(
    'Anthropic',
    'replies are a fifth of max_tokens',
    () => anthropic({ shareOfMaxTokens: 0.2 }),
    prompt(200, 1000),
  ),
  load('Anthropic', 'requests are scarce', anthropic, prompt(100, 50)),
  load('Groq', 'requests a minute are scarce', groq, prompt(200, 200)),
  load('Groq', 'tokens are scarce', groq, prompt(1000, 400)),
  load('Gemini', 'requests are scarce', gemini, prompt(200, 200)),
  load('Gemini', 'tokens are scarce', gemini, prompt(4000, 200)),
];

const loads = [
  load(
    'GitHub',
    'the hour’s quota runs out',
    () => github({ coreUsed: 4700 }),
    (i) => get(`/repos/${i}`),
  ),
  load('GitHub', 'one call in four is a search', github, (i) =>
    get(i % 4 ? `/repos/${i}` : '/search/issues'),
  ),
  load('GitHub', 'every other call creates content', github, (i) => (i % 2 ? get('/user') : post('/issues'))),
  load('Discord', 'ten channels are busy', discord, (i) => post(`/channels/${i % 10}/messages`)),
  load('Discord', 'the global limit binds', discord, (i) => get(`/channels/${i % 125}/messages/${i}`)),
  load('Shopify', 'queries differ in cost', shopify, query),
  ...modelLoads,
  ...modelLoads.map((each) => ({ ...each, latency: 8000 })),
];

describe('500 calls at once', () => {
  it.each(loads)('$recipe, where $title and an answer takes $latency ms', async (each) => {
    for (seed of SEEDS) {
      const model = each.model();
      const { send, refused } = connect(model, each.latency);
      const { api } = await loadRecipe(each.recipe, send, NO_SDKS);
      const calls = times(500, each.call);
      const best = model.bestTime(calls) + each.latency;
      const { failed, took } = await callAll(api, calls);
      expect(failed).toBe(0);
      expect(refused()).toBeLessThanOrEqual(5);
      expect(took / best).toBeLessThanOrEqual(1.25);
    }
  });
});

describe('a limit that the recipe does not know', () => {
  it('GitHub: after a secondary limit with no header, nothing is sent for a minute, and a POST is retried', async () => {
    const model = github();
    const { send, log } = connect(model, 200);
    const { api } = await loadRecipe('GitHub', send, NO_SDKS);
    model.block();
    const { failed } = await callAll(
      api,
      times(20, () => post('/issues')),
    );
    expect({ failed, requests: log.length }).toEqual({ failed: 0, requests: 21 });
    expect(log[1]!.at).toBeGreaterThan(60_000);
  });

  it.each([
    ['Gemini', () => gemini({ requestsAMinute: 10 }), prompt(10, 10)],
    ['Shopify', () => shopify({ pointsASecond: 50 }), query],
  ])('%s: the wait in the body is obeyed, so no call is refused twice', async (recipe, newModel, call) => {
    const { send, log, refused } = connect(newModel(), 200);
    const { api } = await loadRecipe(recipe, send, NO_SDKS);
    let failed = 0;
    for (let index = 0; index < 60; index++) failed += (await callAll(api, [call()])).failed;
    const refusedTwice = log.filter(({ isRefusal }, index) => isRefusal && log[index + 1]?.isRefusal).length;
    expect({ failed, refusedTwice }).toEqual({ failed: 0, refusedTwice: 0 });
    expect(refused()).toBeGreaterThan(0);
  });

  it('OpenAI: an account with no credit is not retried, and 20 calls have their answer within 15 s', async () => {
    const body = { error: { code: 'insufficient_quota' } };
    const model = { answer: async () => ({ isRefusal: true, status: 429, body }), bestTime: () => 0 };
    const { send, log } = connect(model, 200);
    const { api } = await loadRecipe('OpenAI', send, NO_SDKS);
    const { failed, took } = await callAll(api, times(20, prompt(10, 10)));
    expect({ failed, requests: log.length }).toEqual({ failed: 20, requests: 20 });
    expect(took).toBeLessThan(15_000);
  });
});

describe("'auto' with no recipe", () => {
  it.each([
    ['input', prompt(1200, 100)],
    ['output', prompt(200, 400)],
  ])("is never refused by Anthropic's separate buckets, where %s is scarce", async (_, call) => {
    const model = anthropic();
    const { send, refused } = connect(model, 200);
    const api = throttleFetch({
      rate: 'auto',
      cost: ({ body }) => ({
        input: Math.ceil(`${body}`.length / 4),
        output: JSON.parse(`${body}`).max_tokens,
      }),
      fetch: send,
    });
    const calls = times(500, call);
    const { took } = await callAll(api, calls);
    expect(refused()).toBe(0);
    expect(took / model.bestTime(calls)).toBeLessThanOrEqual(1.15);
  });

  describe.each([
    ['resource and limit', []],
    ['limit', ['x-ratelimit-resource']],
    ['reset', ['x-ratelimit-resource', 'x-ratelimit-limit']],
  ])("on one key, where GitHub's quotas differ in %s", (_, hidden) => {
    it.each(['one by one', 'at once'])('a call and then 31 searches, %s, take a minute', async (pace) => {
      const { send, elapsed } = connect(github(), 20);
      const api = throttleFetch({
        rate: 'auto',
        retries: 1,
        maxRetryAfter: 4_000_000,
        async fetch(url, init) {
          const response = await send(url, init);
          for (const name of hidden) response.headers.delete(name);
          return response;
        },
      });
      const searches = times(31, () => get('/search/issues'));
      const batches = pace === 'at once' ? [searches] : searches.map((search) => [search]);
      for (const batch of [[get('/user')], ...batches]) expect((await callAll(api, batch)).failed).toBe(0);
      expect(elapsed()).toBeLessThan(63_000);
    });
  });
});

it("tenants share one provider's quota in turns, with no refusal", async () => {
  const { send, log, refused } = connect(openAi({ requestsAMinute: 20 }), 200);
  const { api } = await loadRecipe('One quota for many tenants', send, NO_SDKS);
  const callsOf = (tenant: string, count: number) =>
    times(count, () => ({ url: `http://service/${tenant}`, init: { ...prompt(10, 10)().init, tenant } }));
  const calls = [...callsOf('large', 50), ...['a', 'b', 'c'].flatMap((tenant) => callsOf(tenant, 10))];
  const { failed } = await callAll(api, calls);
  await throttleOf(api).whenIdle();
  expect({ failed, refused: refused() }).toEqual({ failed: 0, refused: 0 });
  // The large tenant is first, and fills the 16 slots. Ten turns of four then serve the small ones, which
  // takes three windows of 20.
  expect(log.slice(60).filter(({ url }) => !url.endsWith('large'))).toEqual([]);
});
