// A mock model API with a token quota. It records every call, so the checks need not trust the gateway's own figures.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Question } from '../service/model.js';

export const QUOTA_PER_SECOND = 2750;
export const NORMAL_DELAY = 2;
const TOKENS_PER_PIECE = 10;

export interface ModelCall {
  requestId: string;
  tenantId: string;
  startedAt: number;
  /** What the whole reply uses. The quota counts this from the start. */
  tokens: number;
}

export class ModelApi {
  /** Milliseconds before each piece of a reply. */
  delay = NORMAL_DELAY;
  /** While true, new calls get a 503 or a 500, and replies in progress are cut off. */
  isFailing = false;

  readonly calls: ModelCall[] = [];
  refusedForQuota = 0;
  /** The most calls that ever ran at once: in all, and for each tenant. */
  peak = 0;
  readonly peakOfTenant = new Map<string, number>();

  readonly #running = new Set<ModelCall>();
  #failures = 0;
  readonly #server = createServer((req, res) => this.#answer(req, res).catch(() => res.destroy()));

  get runningCount(): number {
    return this.#running.size;
  }

  /** Resolves with its URL. */
  async start(): Promise<string> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${(this.#server.address() as AddressInfo).port}`;
  }

  stop(): void {
    this.#server.close().closeAllConnections();
  }

  async #answer(req: IncomingMessage, res: ServerResponse): Promise<void> {
    const { requestId, tenantId, prompt, maxTokens } = (await json(req)) as Question;
    if (this.isFailing) {
      this.#failures++;
      res.writeHead(this.#failures % 2 === 0 ? 500 : 503).end();
      return;
    }
    const promptTokens = Math.ceil(prompt.length / 4);
    const pieces = 5 + (this.calls.length % 5);
    const tokens = promptTokens + Math.min(maxTokens, pieces * TOKENS_PER_PIECE);
    const startedAt = performance.now();
    if (tokensInSecondBefore(startedAt, this.calls) + tokens > QUOTA_PER_SECOND) {
      this.refusedForQuota++;
      res.writeHead(429, { 'retry-after': '1' }).end();
      return;
    }
    const call = { requestId, tenantId, startedAt, tokens };
    this.calls.push(call);
    await this.#stream(call, promptTokens, res);
  }

  async #stream(call: ModelCall, promptTokens: number, res: ServerResponse): Promise<void> {
    res.on('close', () => this.#running.delete(call));
    // Node reports a closed connection a few turns of the event loop late. If a call counted from its arrival, it
    // would seem to overlap the cancelled call whose permit it got.
    for (let turn = 0; turn < 5; turn++) await sleep(1);
    if (res.destroyed) return;
    this.#countAsRunning(call);

    let tokens = promptTokens;
    for (let piece = 1; tokens < call.tokens; piece++) {
      await sleep(this.delay, undefined, { ref: false });
      if (this.isFailing) res.destroy();
      if (res.destroyed) return;
      tokens = Math.min(call.tokens, tokens + TOKENS_PER_PIECE);
      res.write(`${JSON.stringify({ text: `Piece ${piece}. `, tokens })}\n`);
    }
    this.#running.delete(call);
    res.end();
  }

  #countAsRunning(call: ModelCall): void {
    this.#running.add(call);
    const ofTenant = [...this.#running].filter(({ tenantId }) => tenantId === call.tenantId).length;
    this.peak = Math.max(this.peak, this.#running.size);
    this.peakOfTenant.set(call.tenantId, Math.max(this.peakOfTenant.get(call.tenantId) ?? 0, ofTenant));
  }
}

export function tokensInSecondBefore(time: number, calls: ModelCall[]): number {
  return calls
    .filter(({ startedAt }) => startedAt > time - 1000 && startedAt <= time)
    .reduce((sum, { tokens }) => sum + tokens, 0);
}
