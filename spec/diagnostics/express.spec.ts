import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import express from 'express';
import { enableDiagnostics } from '../../lib/diagnostics/index.js';
import { exclusive } from '../../lib/express/index.js';
import { KeyedMutex } from '../../lib/index.js';

test("a handler that takes its own key again is reported with the route's line, and then answers", async () => {
  using _diagnostics = enableDiagnostics({ deadlockAfter: 10, rejectDeadlocks: true, onDeadlock() {} });
  const locks = new KeyedMutex<string>({ name: 'accounts' });
  const handler = (_req, res) => locks.lock('7').catch((error) => res.send(error.message));
  const server = express()
    .get('/', exclusive(handler, { key: () => 7, locks }))
    .listen(0, '127.0.0.1');
  await once(server, 'listening');
  const report = await fetch(`http://127.0.0.1:${(server.address() as any).port}`)
    .then((response) => response.text())
    .finally(() => server.close().closeAllConnections());
  expect(report.replace(/at \S*express\.spec\.ts:(\d+):\d+/g, 'on line $1').split('\n')).toEqual([
    'Deadlock: these tasks wait for each other',
    '  #1 holds KeyedMutex "accounts" key "7", on line 13',
    '  #1 waits for KeyedMutex "accounts" key "7", on line 11',
  ]);
});
