// A fixed number of clients, each with one request at a time. It records what every request got.
import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { tenantById } from '../service/tenants.js';
import type { Deployment } from './deployment.js';
import type { GatewayProcess } from './gateway-process.js';

/** acme and birch ask for far more than their plans allow. So does cedar, until its money runs out. */
const NOISY_CLIENTS = { acme: 40, birch: 16, cedar: 4 };
/** A request that takes longer than this counts as hung. */
const PATIENCE = 15_000;
export const QUIET_TENANT = 'dune';
export const OPENING_BALANCES = { acme: 1_000_000, birch: 1_000_000, cedar: 2_000, dune: 100_000 };

export interface Exchange {
  tenantId: string;
  gateway: GatewayProcess;
  /** `open`, `served`, `cancelled`, `unanswered`, `cut_off`, `hung`, or the code of the gateway's error. */
  outcome: string;
  requestId?: string;
  tokensReceived: number;
  /** What the last line of a whole reply says that it cost. */
  charged?: number;
  duration?: number;
}

export class Load {
  readonly exchanges: Exchange[] = [];
  /** While true, the noisy clients hang up: some in the queue, and some during the reply. */
  isCancelling = false;

  #isStopped = false;
  readonly #clients: Promise<void>[] = [];
  readonly #agent = new Agent({ keepAlive: true });

  constructor(private readonly deployment: Deployment) {}

  flood(tenantId: keyof typeof NOISY_CLIENTS): void {
    for (let client = 0; client < NOISY_CLIENTS[tenantId]; client++)
      this.#clients.push(this.#keepAsking(tenantId));
  }

  /** Sends no more requests, and waits for the open ones. */
  async stop(): Promise<void> {
    this.#isStopped = true;
    await Promise.all(this.#clients);
    this.#agent.destroy();
  }

  askAsQuietTenant(): Promise<Exchange> {
    return this.#ask(QUIET_TENANT, false);
  }

  async #keepAsking(tenantId: string): Promise<void> {
    while (!this.#isStopped) {
      const { outcome } = await this.#ask(tenantId, this.isCancelling);
      if (outcome !== 'served') await sleep(200);
    }
  }

  async #ask(tenantId: string, willCancel: boolean): Promise<Exchange> {
    const serial = this.exchanges.length;
    const gateways = this.deployment.liveGateways;
    const gateway = gateways[serial % gateways.length];
    if (!gateway) throw new Error('No gateway is running');
    const exchange: Exchange = { tenantId, gateway, outcome: 'open', tokensReceived: 0 };
    this.exchanges.push(exchange);

    const sentAt = performance.now();
    const req = request(`${gateway.url}/v1/chat`, {
      method: 'POST',
      agent: this.#agent,
      headers: { authorization: `Bearer ${tenantById(tenantId).apiKey}`, 'content-type': 'application/json' },
    });
    const hangUp = (outcome: string): void => {
      if (exchange.outcome !== 'open') return;
      exchange.outcome = outcome;
      req.destroy();
    };
    const cancel = (): void => hangUp('cancelled');
    setTimeout(hangUp, PATIENCE, 'hung').unref();
    if (willCancel && serial % 3 === 0) setTimeout(cancel, 50);

    // A broken connection shows as a reply without a last line.
    req.on('error', () => {}).end(JSON.stringify({ prompt: `Question ${serial}`, maxTokens: 100 }));
    await readReply(once(req, 'response'), exchange, willCancel ? cancel : undefined).catch(() => {});
    if (exchange.outcome === 'open') exchange.outcome = exchange.tokensReceived ? 'cut_off' : 'unanswered';
    exchange.duration = performance.now() - sentAt;
    return exchange;
  }
}

async function readReply(
  answer: Promise<unknown[]>,
  exchange: Exchange,
  onPiece?: () => void,
): Promise<void> {
  const [response] = (await answer) as [IncomingMessage];
  exchange.requestId = response.headers['x-request-id']?.toString();
  for await (const line of createInterface(response)) {
    const { tokens, charged, error } = JSON.parse(line);
    if (error !== undefined) {
      exchange.outcome = error;
    } else if (charged !== undefined) {
      exchange.outcome = 'served';
      exchange.charged = charged;
    } else {
      exchange.tokensReceived = tokens;
      onPiece?.();
    }
  }
}
