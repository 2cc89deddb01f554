import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

/** A loopback TCP proxy in front of a server, through which a spec breaks the network. */
export class Relay {
  /** While true, connections are refused. */
  refusing = false;
  /** While true, the next reply is thrown away and its connection cut. */
  losingReply = false;
  /** Milliseconds by which each reply is held back. */
  replyDelay = 0;
  /** Replies, but not messages, are held back until this settles. */
  replyGate: Promise<unknown> | undefined = undefined;
  private readonly sockets = new Set<Socket>();
  private readonly subscribers = new Set<Socket>();
  private readonly muted = new Set<Socket>();
  private readonly server = createServer({ noDelay: true }, (socket) => this.accept(socket));

  private constructor(private readonly target: number) {}

  static async to(target: number) {
    const relay = new Relay(target);
    await once(relay.server.listen(0, '127.0.0.1'), 'listening');
    return relay;
  }

  get port() {
    return (this.server.address() as AddressInfo).port;
  }

  cut() {
    for (const socket of this.sockets) socket.destroy();
  }

  partition() {
    this.refusing = true;
    this.cut();
  }

  heal() {
    this.refusing = false;
  }

  /** The present subscriber connections stay open, and never hear anything again. */
  muteSubscribers() {
    for (const socket of this.subscribers) this.muted.add(socket);
  }

  close() {
    this.server.close();
    this.cut();
  }

  private accept(client: Socket) {
    if (this.refusing) return void client.destroy();
    const server = connect({ host: '127.0.0.1', port: this.target, noDelay: true });
    const end = () => {
      client.destroy();
      server.destroy();
      this.sockets.delete(client);
    };
    this.sockets.add(client);
    for (const socket of [client, server]) socket.on('error', end).on('close', end);
    client.on('data', (chunk) => {
      if (/\nsubscribe\r/i.test(String(chunk))) this.subscribers.add(client);
      server.write(chunk);
    });
    let delivered: Promise<unknown> = Promise.resolve();
    server.on('data', (chunk) => {
      if (this.muted.has(client)) return;
      if (this.losingReply && !this.subscribers.has(client)) {
        this.losingReply = false;
        return end();
      }
      const due = this.replyDelay && new Promise((resolve) => setTimeout(resolve, this.replyDelay));
      const gate = this.subscribers.has(client) ? undefined : this.replyGate;
      delivered = Promise.all([delivered, due, gate]).then(() => client.write(chunk));
    });
  }
}
