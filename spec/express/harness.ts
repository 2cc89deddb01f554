// A real server on loopback, clients on raw sockets, and handlers that the spec finishes by hand.
import { afterEach, describe, jest } from '@jest/globals';
import express5, { type Express, type NextFunction, type Request, type Response } from 'express';
import express4 from 'express4';
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import { type AddressInfo, connect, type Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { deferred } from '../support/async.js';

/** Kept, since a spec may fake the timers. */
const realSetTimeout = setTimeout;

/** Polls, since what real sockets do cannot be stepped. */
export async function until(condition: () => unknown) {
  for (let tries = 0; !condition(); tries++) {
    if (tries > 10_000) throw new Error(`Never came true: ${condition}`);
    await (tries < 20 ? nextTurn() : new Promise((resolve) => realSetTimeout(resolve, 1)));
  }
}

/** Lets the server do all that it would do without further input, before a spec asserts that it did not. */
export async function settle() {
  for (let turn = 0; turn < 5; turn++) await nextTurn();
}

/** Fakes the timers and the clock, and leaves real what sockets need. */
export const fakeClock = () =>
  jest.useFakeTimers({ doNotFake: ['nextTick', 'setImmediate', 'queueMicrotask'] });

/** Advances the fake clock, and lets the server react. */
export async function elapse(ms: number) {
  await jest.advanceTimersByTimeAsync(ms);
  await settle();
}

/** Collects the errors that are written to `console.error`, until the end of the block. */
export function captureLoggedErrors() {
  const errors: any[] = [];
  const spy = jest.spyOn(console, 'error').mockImplementation((...args) => void errors.push(args.at(-1)));
  return { errors, [Symbol.dispose]: () => spy.mockRestore() };
}

export const requestText = (path: string, method = 'GET', body = '', headers = '') =>
  `${method} ${path} HTTP/1.1\r\nHost: localhost\r\n${headers}Content-Type: application/json\r\n` +
  `Content-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;

export class Client {
  received = '';

  constructor(
    readonly socket: Socket,
    /** The server's end of the connection. */
    readonly peer: Socket,
  ) {
    socket.on('data', (data) => (this.received += data)).on('error', () => {});
  }

  get statuses() {
    return [...this.received.matchAll(/HTTP\/1\.1 (\d{3})/g)].map((match) => Number(match[1]));
  }

  async status(index = 0) {
    await until(() => this.statuses.length > index);
    return this.statuses[index];
  }

  /** Disconnects, and waits until the server has noticed. */
  async drop(how: 'destroy' | 'end' | 'resetAndDestroy' = 'destroy') {
    const closed = new Promise((resolve) => this.peer.once('close', resolve));
    this.socket[how]();
    await closed;
    await settle();
  }
}

export class Site {
  readonly app: Express;
  /** What reached the error handler. */
  readonly errors: any[] = [];
  readonly server;
  private readonly sockets: Socket[] = [];
  private readonly responses: ServerResponse[] = [];
  private listening: Promise<unknown> | undefined;

  constructor(
    readonly express: typeof express5,
    private readonly handlesErrors = true,
  ) {
    this.app = express().set('env', 'test');
    this.server = createServer(this.app).on('request', (_req, res) => this.responses.push(res));
  }

  async connect() {
    await (this.listening ??= this.listen());
    const socket = connect((this.server.address() as AddressInfo).port, '127.0.0.1');
    const [peer] = await once(this.server, 'connection');
    this.sockets.push(socket, peer);
    return new Client(socket, peer);
  }

  /** Writes requests in one packet, and waits until the server has taken them as far as it can. */
  async write(client: Client, ...requests: string[]) {
    const expected = this.responses.length + requests.length;
    client.socket.write(requests.join(''));
    await until(() => this.responses.length >= expected);
    await settle();
    return client;
  }

  /** Sends one request on a connection of its own. */
  async send(path = '/', method = 'GET', body = '', headers = '') {
    return this.write(await this.connect(), requestText(path, method, body, headers));
  }

  async close() {
    for (const socket of this.sockets) socket.destroy();
    await new Promise((resolve) => this.server.close(resolve).closeAllConnections());
    await settle();
    // Otherwise a callback-style handler's grace would outlast the spec.
    for (const res of this.responses.splice(0)) res.end('');
  }

  private listen() {
    this.app.use((error: any, _req: Request, res: Response, next: NextFunction) => {
      this.errors.push(error);
      if (!this.handlesErrors) next(error);
      else if (!res.headersSent) res.status(error.status ?? 500).end();
    });
    return once(this.server.listen(0, '127.0.0.1'), 'listening');
  }
}

export interface Call {
  req: Request;
  res: Response;
  next: NextFunction;
  /** Settle the promise that the handler returned. */
  resolve(): void;
  reject(error: unknown): void;
  /** Ends the response and resolves. */
  answer(): Promise<void>;
}

/** Handlers that only record their calls: one returns a promise, the other nothing. */
export function manualHandlers() {
  const calls: Call[] = [];
  const promising = (req: Request, res: Response, next: NextFunction) => {
    const { promise, resolve, reject } = deferred();
    const answer = () => {
      res.end();
      resolve();
      return settle();
    };
    calls.push({ req, res, next, resolve, reject, answer });
    return promise;
  };
  const callbackStyle = (req: Request, res: Response, next: NextFunction) => void promising(req, res, next);
  return { calls, promising, callbackStyle, urls: () => calls.map(({ req }) => req.originalUrl) };
}

/** Declares `specs` once for each major version of Express. */
export function onEachExpress(title: string, specs: (newSite: (handlesErrors?: boolean) => Site) => void) {
  describe.each([
    [5, express5],
    [4, express4 as unknown as typeof express5],
  ])(`${title}, on Express %d`, (_version, express) => {
    const sites: Site[] = [];
    afterEach(async () => {
      await Promise.all(sites.splice(0).map((site) => site.close()));
      jest.useRealTimers();
    });
    specs((handlesErrors) => {
      sites.push(new Site(express, handlesErrors));
      return sites.at(-1)!;
    });
  });
}
