// Calls the model API. To use a real provider, rewrite this file.
import { throttleFetch } from 'unpark';
import { HttpError } from './errors.js';
import { settings } from './settings.js';

export interface Question {
  requestId: string;
  tenantId: string;
  prompt: string;
  maxTokens: number;
}

/** One line of a reply. */
export interface Piece {
  text: string;
  /** How many tokens the call has used so far, with those of the prompt. */
  tokens: number;
}

const modelFetch = throttleFetch({
  name: 'model-api',
  attemptTimeout: settings.modelTimeout,
  bodyTimeout: settings.modelTimeout,
  retries: 1,
  // A refused call did no work, so it is safe to send this POST again.
  retryIf: ({ response }) => response?.status === 429 || response?.status === 503,
  maxRetryAfter: 2_000,
});

/** The most tokens that a question can use. */
export function estimateTokens({ prompt, maxTokens }: Question): number {
  return Math.ceil(prompt.length / 4) + maxTokens;
}

/** Gives the reply piece by piece. Throws the reason of `signal`, or else a 502. */
export async function* askModel(question: Question, signal: AbortSignal): AsyncGenerator<Piece> {
  try {
    const response = await modelFetch(settings.modelUrl, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(question),
      signal,
    });
    if (!response.ok || !response.body) {
      await response.body?.cancel();
      throw new Error(`It answered with status ${response.status}`);
    }
    for await (const line of linesOf(response.body)) {
      // Lines that had already arrived are still readable after an abort.
      signal.throwIfAborted();
      yield JSON.parse(line) as Piece;
    }
  } catch (cause) {
    signal.throwIfAborted();
    console.error(`Model: ${String(cause)}`);
    throw new HttpError(502, 'model_failed', 'The model failed, or did not answer in time');
  }
}

async function* linesOf(body: ReadableStream): AsyncGenerator<string> {
  let unfinished = '';
  for await (const chunk of body.pipeThrough(new TextDecoderStream())) {
    const lines = (unfinished + chunk).split('\n');
    unfinished = lines.pop() ?? '';
    yield* lines;
  }
  if (unfinished !== '') yield unfinished;
}
