// The real SDKs, set up by the manual's recipes, against servers on loopback.
import Anthropic from '@anthropic-ai/sdk';
import { afterEach, describe, expect, it } from '@jest/globals';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { text } from 'node:stream/consumers';
import { Octokit } from 'octokit';
import OpenAI from 'openai';
import { throttleOf } from '../../../lib/index.js';
import { deferred } from '../../support/async.js';
import { closeServers, serve } from '../support.js';
import { loadRecipe } from './recipes.js';

afterEach(closeServers);

type Handler = (req: IncomingMessage, res: ServerResponse) => unknown;

const sendJson = (res: ServerResponse, value: unknown) =>
  res.setHeader('content-type', 'application/json').end(JSON.stringify(value));

/** The recipe under `heading`, with its SDK pointed at a server that refuses the first `refusals` requests. */
async function start(heading: string, refusals: number, handler: Handler) {
  const bodies: string[] = [];
  const origin = await serve(async (req, res) => {
    bodies.push(await text(req));
    if (bodies.length > refusals) return void handler(req, res);
    res.statusCode = 429;
    sendJson(res.setHeader('retry-after', '0.001'), { error: { message: 'Slow down' } });
  });
  const send: typeof fetch = (input, init) => {
    // The SDKs fetch a data: URL to see whether their fetch can upload.
    if (!String(input).startsWith(origin) && input !== 'data:,') throw new Error(`Not on loopback: ${input}`);
    return fetch(input, init);
  };
  const pointed = (Sdk: any) =>
    function (options: object) {
      return new Sdk({ ...options, apiKey: 'test', baseURL: origin, baseUrl: origin });
    };
  const recipe = await loadRecipe(heading, send, {
    openai: pointed(OpenAI),
    '@anthropic-ai/sdk': pointed(Anthropic),
    octokit: { Octokit: pointed(Octokit) },
  });
  return {
    sdk: recipe[heading.toLowerCase()] ?? recipe.octokit,
    throttle: throttleOf(recipe.api),
    bodies,
    origin,
  };
}

const messages = [{ role: 'user' as const, content: 'Hello' }];
const notes = () => new File(['my notes'], 'notes.txt');

type Use<Sdk> = [title: string, call: (sdk: Sdk, origin: string) => Promise<unknown>, sent: string];

const uses: { OpenAI: Use<OpenAI>[]; Anthropic: Use<Anthropic>[]; GitHub: Use<Octokit>[] } = {
  OpenAI: [
    ['a chat', (sdk) => sdk.chat.completions.create({ model: 'm', messages, max_tokens: 9 }), 'Hello'],
    ['a chat without max_tokens', (sdk) => sdk.chat.completions.create({ model: 'm', messages }), 'Hello'],
    [
      'a response',
      (sdk) => sdk.responses.create({ model: 'm', input: 'Hello', max_output_tokens: 16 }),
      'Hello',
    ],
    [
      'embeddings',
      (sdk) => sdk.embeddings.create({ model: 'm', input: 'Hello', encoding_format: 'float' }),
      'Hello',
    ],
    ['a list', (sdk) => sdk.models.list(), ''],
    ['a POST with no body', (sdk) => sdk.batches.cancel('b'), ''],
    ['an upload', (sdk) => sdk.files.create({ file: notes(), purpose: 'batch' }), 'my notes'],
    ['a transcription', (sdk) => sdk.audio.transcriptions.create({ file: notes(), model: 'm' }), 'my notes'],
  ],
  Anthropic: [
    ['a message', (sdk) => sdk.messages.create({ model: 'm', messages, max_tokens: 9 }), 'Hello'],
    ['a token count', (sdk) => sdk.messages.countTokens({ model: 'm', messages }), 'Hello'],
    ['a list', (sdk) => sdk.models.list(), ''],
    ['an upload', (sdk) => sdk.beta.files.upload({ file: notes() }), 'my notes'],
  ],
  GitHub: [
    ['a read', (sdk) => sdk.rest.users.getAuthenticated(), ''],
    ['a search', (sdk) => sdk.rest.search.repos({ q: 'unpark' }), ''],
    ['a write', (sdk) => sdk.rest.issues.create({ owner: 'o', repo: 'r', title: 'Hello' }), 'Hello'],
    ['a GraphQL query', (sdk) => sdk.graphql('{ viewer { login } }'), 'viewer'],
    [
      'an upload',
      (sdk, baseUrl) =>
        sdk.rest.repos.uploadReleaseAsset({
          ...{ owner: 'o', repo: 'r', release_id: 1, name: 'notes.txt', baseUrl },
          data: Buffer.from('my notes') as never,
        }),
      'my notes',
    ],
  ],
};

describe.each(Object.entries(uses) as [string, Use<any>[]][])('%s', (heading, rows) => {
  it.each(rows)('%s succeeds after a refusal, and is sent whole both times', async (_, call, sent) => {
    const { sdk, bodies, throttle, origin } = await start(heading, 1, (_req, res) =>
      sendJson(res, { data: [] }),
    );
    await call(sdk, origin);
    await throttle.whenIdle();
    expect(bodies).toEqual([expect.stringContaining(sent), expect.stringContaining(sent)]);
  });

  it("a call that is always refused is sent four times, with none of the SDK's own retries", async () => {
    const { sdk, bodies, origin } = await start(heading, Infinity, () => {});
    await expect(rows[0]![1](sdk, origin)).rejects.toMatchObject({ status: 429 });
    expect(bodies).toHaveLength(4);
  });
});

describe.each<[string, (sdk: any) => Promise<AsyncIterable<unknown>>, (text: string) => string]>([
  [
    'OpenAI',
    (sdk) => sdk.chat.completions.create({ model: 'm', messages, stream: true }),
    (text) => `data: ${JSON.stringify({ text })}\n\n`,
  ],
  [
    'Anthropic',
    (sdk) => sdk.messages.create({ model: 'm', messages, max_tokens: 9, stream: true }),
    (text) => `event: content_block_delta\ndata: ${JSON.stringify({ text })}\n\n`,
  ],
])('a streamed reply from %s', (heading, open, event) => {
  async function startStream() {
    const opened = deferred<ServerResponse>();
    const { sdk, throttle } = await start(heading, 1, (_req, res) => {
      res.setHeader('content-type', 'text/event-stream').write(event('first'));
      opened.resolve(res);
    });
    const events = (await open(sdk))[Symbol.asyncIterator]();
    expect((await events.next()).value).toEqual({ text: 'first' });
    expect(throttle.activeCount).toBe(1);
    return { events, throttle, res: await opened.promise };
  }

  it('arrives event by event, and holds its slot to the end', async () => {
    const { events, throttle, res } = await startStream();
    res.end(event('second'));
    expect((await events.next()).value).toEqual({ text: 'second' });
    expect((await events.next()).done).toBe(true);
    expect(throttle.activeCount).toBe(0);
  });

  it('frees its slot and closes its connection when the reader leaves', async () => {
    const { events, throttle, res } = await startStream();
    const closed = new Promise((resolve) => res.once('close', resolve));
    await events.return!();
    await Promise.all([closed, throttle.whenIdle()]);
    expect(res.writableEnded).toBe(false);
  });
});

it('Octokit streams a download, which holds its slot to the end', async () => {
  const opened = deferred<ServerResponse>();
  const { sdk, throttle } = await start('GitHub', 1, (_req, res) => {
    res.write('first ');
    opened.resolve(res);
  });
  const { data } = await sdk.request('GET /repos/o/r/tarball', {
    request: { parseSuccessResponseBody: false },
  });
  expect(throttle.activeCount).toBe(1);
  (await opened.promise).end('second');
  expect({ text: await text(data), active: throttle.activeCount }).toEqual({
    text: 'first second',
    active: 0,
  });
});
