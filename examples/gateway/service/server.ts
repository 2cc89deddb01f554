// One process of the gateway. docs/production.md explains each part.
import type { AddressInfo } from 'node:net';
import express from 'express';
import { limited } from 'unpark/express';
import { tenantOf } from './auth.js';
import { chat } from './chat.js';
import { handleError } from './errors.js';
import { sendMetrics } from './metrics.js';
import { settings } from './settings.js';
import { shutDownOnSigterm } from './shutdown.js';

const app = express();

// Without this, a busy kept-alive client could keep the server open during a shutdown.
app.use((_req, res, next) => {
  if (!server.listening) res.set('Connection', 'close');
  next();
});
app.post(
  '/v1/chat',
  express.json({ limit: '10kb' }),
  limited(chat, {
    name: 'chat',
    key: (req) => tenantOf(req).id,
    concurrency: 4,
    shed: true,
    timeout: 1_000,
    maxWaiters: 100,
  }),
);
app.get('/metrics', sendMetrics);
app.use(handleError);

const server = app.listen(settings.port, settings.host, (error) => {
  if (error) throw error;
  console.log(`Listening on http://${settings.host}:${(server.address() as AddressInfo).port}`);
});

shutDownOnSigterm(server);
