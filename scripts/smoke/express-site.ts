// A real Express server on loopback and clients on raw sockets, which work alike in Node, Bun and Deno.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo, connect, type Socket } from 'node:net';
import { setTimeout as delay } from 'node:timers/promises';
import type { Express, NextFunction, Request, Response } from 'express';
import { KeyedMutex } from 'unpark';

const PATIENCE_MS = 10_000;

export async function until(condition: () => unknown): Promise<void> {
  const deadline = Date.now() + PATIENCE_MS;
  while (!condition()) {
    if (Date.now() > deadline) throw new Error(`never came true: ${String(condition)}`);
    await delay(2);
  }
}

/** Gives the server time to do what it should not, before a scenario checks that it has not. */
export const pause = (): Promise<void> => delay(40);

export class Client {
  received = '';

  constructor(readonly socket: Socket) {
    socket.on('error', () => {});
    socket.on('data', (data: Buffer) => {
      this.received += data.toString('latin1');
    });
  }

  get(path: string = '/'): this {
    this.socket.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\nAccept-Encoding: gzip\r\n\r\n`);
    return this;
  }

  /** The status of this connection's response number `index`. */
  async status(index: number = 0): Promise<number> {
    const statusLine = (): RegExpExecArray | undefined =>
      [...this.received.matchAll(/HTTP\/1\.1 (\d{3})/g)][index];
    await until(statusLine);
    return Number(statusLine()![1]);
  }

  async leave(): Promise<void> {
    this.socket.destroy();
    await pause();
  }
}

/** One call of a handler, which the scenario finishes by hand. */
export interface Call {
  req: Request;
  res: Response;
  next: NextFunction;
  resolve: () => void;
  reject: (error: unknown) => void;
}

export class Site {
  readonly locks = new KeyedMutex<string>();
  readonly calls: Call[] = [];
  readonly server;
  private readonly clients: Client[] = [];

  constructor(readonly app: Express) {
    this.server = createServer(app.set('env', 'test'));
  }

  readonly asyncHandler = (req: Request, res: Response, next: NextFunction): Promise<void> =>
    new Promise((resolve, reject) => this.calls.push({ req, res, next, resolve, reject }));

  readonly callbackHandler = (req: Request, res: Response, next: NextFunction): void =>
    void this.asyncHandler(req, res, next);

  async call(index: number): Promise<Call> {
    await until(() => this.calls[index]);
    return this.calls[index]!;
  }

  async get(path?: string): Promise<Client> {
    if (!this.server.listening) await once(this.server.listen(0, '127.0.0.1'), 'listening');
    const client = new Client(connect((this.server.address() as AddressInfo).port, '127.0.0.1'));
    this.clients.push(client);
    return client.get(path);
  }

  close(): void {
    for (const { socket } of this.clients) socket.destroy();
    this.server.close();
    for (const { res, resolve } of this.calls) {
      resolve();
      if (!res.writableEnded) res.end();
    }
  }
}
