// Finishes and charges every request that has come in, and then lets the process exit.
import type { Server } from 'node:http';
import { whenIdle } from 'unpark/express';
import { closeLimits } from './limits.js';
import { redis } from './redis.js';
import { closeWallets } from './wallet.js';

/** Keep this below the time after which your platform sends SIGKILL. */
const DEADLINE = 25_000;

export async function shutDown(server: Server): Promise<void> {
  setTimeout(giveUp, DEADLINE).unref();
  setInterval(() => server.closeIdleConnections(), 100).unref();

  await new Promise((resolve) => server.close(resolve)); // No more requests can come.
  await whenIdle(); // Every handler has finished, also those whose client has left.
  await closeLimits();
  await closeWallets();
  await redis.quit();
}

function giveUp(): void {
  console.error(`The shutdown did not finish within ${DEADLINE} ms`);
  process.exit(1);
}
