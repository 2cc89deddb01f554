import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import express, { type Request } from 'express';

const PAGE = `<!doctype html>
<link rel="icon" href="data:,">
<script type="importmap">{ "imports": {
  "unpark": "/node_modules/unpark/dist/esm/index.js",
  "unpark/diagnostics": "/node_modules/unpark/dist/esm/diagnostics/index.js"
} }</script>
<script type="module" src="smoke.mjs"></script>`;

const FORM_TYPE = 'application/x-www-form-urlencoded';

/** What was received, without the boundary of a form, which is random. */
async function describe(req: Request): Promise<object> {
  const type = req.get('content-type');
  const boundary = /boundary="?([^"]+)/.exec(type ?? '')?.[1] ?? 'no boundary';
  return {
    method: req.method,
    changed: req.query.changed,
    type: type?.replace(boundary, '-'),
    header: req.get('x-test'),
    referrer: req.get('referer'),
    body: (await text(req)).replaceAll(boundary, '-'),
  };
}

/** Runs `use` against a loopback server that has the scenarios' routes, and the files of `project`. */
export async function withServer<T>(project: string, use: (origin: string) => Promise<T>): Promise<T> {
  let openBodies = 0;
  let refused = false;
  const refusedEchoes = new Set<unknown>([undefined]);
  let quota = { left: 0, resetAt: 0 };
  const server = express()
    // A browser would otherwise send requests for one URL one at a time, or sniff a body before showing its headers.
    .use((_req, res, next) => {
      res.set({ 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' });
      next();
    })
    .get('/slow', (_req, res) => {
      openBodies++;
      // A number is valid as JSON, and as a form.
      res.writeHead(200, { 'Open-Bodies': openBodies, 'Content-Type': FORM_TYPE }).write(String(openBodies));
      setTimeout(() => {
        openBodies--;
        res.end();
      }, 20);
    })
    .put('/busy-once', express.text({ type: () => true }), (req, res) => {
      if (refused) res.send(`served ${req.body}`);
      else res.status(429).set('Retry-After', '0').send('busy');
      refused = true;
    })
    .get('/quota', (_req, res) => {
      const time = performance.now();
      if (time >= quota.resetAt) quota = { left: 3, resetAt: time + 100 };
      const allowed = quota.left-- > 0;
      res.status(allowed ? 200 : 429).set({
        'X-RateLimit-Remaining': String(Math.max(quota.left, 0)),
        'X-RateLimit-Reset-After': String(Math.ceil(quota.resetAt - time) / 1000),
      });
      res.end(allowed ? 'within' : 'beyond');
    })
    // It refuses the first request with each value of `refuse`.
    .all('/echo', async (req, res) => {
      const received = await describe(req);
      if (refusedEchoes.has(req.query.refuse)) res.json(received);
      else res.status(429).set('Retry-After', '0.001').json('busy');
      refusedEchoes.add(req.query.refuse);
    })
    .get('/form', (_req, res) => res.type(FORM_TYPE).end('a=1&b=2'))
    .get('/empty', (_req, res) => res.status(204).end())
    .get('/gzipped-404', (_req, res) =>
      res.status(404).type('json').set('Content-Encoding', 'gzip').end(gzipSync('"no"')),
    )
    .get('/big', (_req, res) => res.end('x'.repeat(2 ** 21)))
    .get('/endless', (_req, res) => void res.write('x'))
    .get('/silent', () => {})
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
