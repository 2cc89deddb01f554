// Finishes and charges every request that has come in, and then lets the process exit.
import type { Server } from 'node:http';
import type { Socket } from 'node:net';
import { whenIdle } from 'unpark/express';
import { closeLimits } from './limits.js';
import { redis } from './redis.js';
import { closeWallets } from './wallet.js';

/** Keep this below the time after which your platform sends SIGKILL. */
const DEADLINE = 25_000;

const sockets = new Set<Socket>();

export function shutDownOnSigterm(server: Server): void {
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.once('close', () => sockets.delete(socket));
  });
  process.once('SIGTERM', () => shutDown(server));
}

async function shutDown(server: Server): Promise<void> {
  setTimeout(giveUp, DEADLINE).unref();
  setInterval(() => closeUnusedConnections(server), 100).unref();

  await new Promise((resolve) => server.close(resolve)); // No more requests can come.
  await whenIdle(); // Every handler has finished, also those whose client has left.
  await closeLimits();
  await closeWallets();
  await redis.quit();
}

function closeUnusedConnections(server: Server): void {
  server.closeIdleConnections();
  // Node does not count a connection as idle before its first request, and would wait for it.
  for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy();
}

function giveUp(): void {
  console.error(`The shutdown did not finish within ${DEADLINE} ms`);
  process.exit(1);
}
