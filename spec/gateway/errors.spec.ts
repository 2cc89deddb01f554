// The answers of the gateway's error handler that the run under load does not look at.
import { afterAll, afterEach, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { once } from 'node:events';
import type { Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import express from 'express';
import { createLimiter, sleep } from 'unpark';
import { handleError } from '../../examples/gateway/service/errors.js';

describe("the gateway's error handler", () => {
  const paused = createLimiter(1);
  paused.pause();
  const bug = new Error('A secret detail');
  let server: Server;

  beforeAll(async () => {
    server = express()
      .get('/wait', () => paused.run(() => {}, { timeout: 1 }))
      .get('/hold', () => createLimiter(1).run(({ signal }) => sleep(60_000, { signal }), { holdTimeout: 1 }))
      .get('/bug', () => Promise.reject(bug))
      .use(handleError)
      .listen(0, '127.0.0.1');
    await once(server, 'listening');
  });

  afterEach(() => void jest.restoreAllMocks());
  afterAll(() => server.close().closeAllConnections());

  it.each([
    { path: '/wait', status: 503, error: 'busy', retryAfter: '1', logged: [] },
    { path: '/hold', status: 504, error: 'too_slow', retryAfter: null, logged: [] },
    { path: '/bug', status: 500, error: 'internal', retryAfter: null, logged: [bug] },
  ])('answers $path with $status', async ({ path, ...expected }) => {
    const log = jest.spyOn(console, 'error').mockImplementation(() => {});
    const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}${path}`);
    const body = await response.text();
    expect(body).not.toContain(bug.message);
    expect({
      status: response.status,
      error: JSON.parse(body).error,
      retryAfter: response.headers.get('retry-after'),
      logged: log.mock.calls.flat(),
    }).toEqual(expected);
  });
});
