import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import express from 'express';

const PAGE = `<!doctype html>
<link rel="icon" href="data:,">
<script type="importmap">{ "imports": {
  "unpark": "/node_modules/unpark/dist/esm/index.js",
  "unpark/diagnostics": "/node_modules/unpark/dist/esm/diagnostics/index.js"
} }</script>
<script type="module" src="smoke.mjs"></script>`;

/** Runs `use` against a loopback server that has the scenarios' routes, and the files of `project`. */
export async function withServer<T>(project: string, use: (origin: string) => Promise<T>): Promise<T> {
  let openBodies = 0;
  let refused = false;
  const server = express()
    .get('/slow', (_req, res) => {
      res.set('Cache-Control', 'no-store').write(String(++openBodies));
      setTimeout(() => {
        openBodies--;
        res.end();
      }, 20);
    })
    .get('/busy-once', (_req, res) => {
      if (refused) res.send('served');
      else res.status(429).set('Retry-After', '0').send('busy');
      refused = true;
    })
    .get('/moved', (_req, res) => res.redirect('/text'))
    .get('/text', (_req, res) => res.send('text'))
    .get(['/', '/bundled/'], (_req, res) => res.send(PAGE))
    .use(express.static(project))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  try {
    return await use(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);
  } finally {
    server.close().closeAllConnections();
  }
}
