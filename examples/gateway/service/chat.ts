// POST /v1/chat: streams the model's reply as lines of JSON, and charges for it.
import { randomUUID } from 'node:crypto';
import type { Request, Response } from 'express';
import type { LimiterTask } from 'unpark';
import { requestSignal } from 'unpark/express';
import { tenantOf } from './auth.js';
import { HttpError } from './errors.js';
import { modelCalls } from './limits.js';
import { askModel, estimateTokens, type Question } from './model.js';
import { MAX_TOKENS_PER_REQUEST, PLANS } from './plans.js';
import { reserve, settle } from './wallet.js';

export async function chat(req: Request, res: Response): Promise<void> {
  const tenant = tenantOf(req);
  const { pricePerToken } = PLANS[tenant.plan];
  const question = questionOf(req);
  const { requestId } = question;
  const estimate = estimateTokens(question);
  const disconnect = requestSignal(req, res);
  let tokens = 0;

  async function streamReply({ signal, setCost }: LimiterTask): Promise<void> {
    for await (const piece of askModel(question, signal)) {
      tokens = piece.tokens;
      res.write(`${JSON.stringify(piece)}\n`);
    }
    setCost(tokens);
  }

  res.type('application/x-ndjson').set('X-Request-Id', requestId);
  await reserve(tenant.id, { requestId, amount: estimate * pricePerToken }, disconnect);
  try {
    await modelCalls.run(streamReply, { key: tenant.id, cost: estimate, signal: disconnect });
  } finally {
    await settle(tenant.id, { requestId, amount: tokens * pricePerToken });
  }
  res.end(`${JSON.stringify({ charged: tokens * pricePerToken })}\n`);
}

function questionOf(req: Request): Question {
  const { prompt, maxTokens } = req.body ?? {};
  if (typeof prompt !== 'string' || !Number.isInteger(maxTokens) || maxTokens < 1) {
    throw new HttpError(
      400,
      'bad_request',
      'Send JSON with a string "prompt" and a whole "maxTokens" from 1',
    );
  }
  const question = { requestId: randomUUID(), tenantId: tenantOf(req).id, prompt, maxTokens };
  if (estimateTokens(question) > MAX_TOKENS_PER_REQUEST) {
    throw new HttpError(
      400,
      'bad_request',
      `The prompt and "maxTokens" exceed ${MAX_TOKENS_PER_REQUEST} tokens`,
    );
  }
  return question;
}
