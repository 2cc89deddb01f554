// Preloaded into the manual's programs. They may name any port and any host under example.com, yet call only loopback.
// What they do is reported to manual-program.ts, as lines of JSON on file descriptor 3.
import { writeSync } from 'node:fs';
import { Server } from 'node:net';
import { format } from 'node:util';

const report = (event) => writeSync(3, `${JSON.stringify(event)}\n`);

globalThis.manual = {
  logAt:
    (position) =>
    (...values) => {
      report({ type: 'printed', position, text: format(...values) });
      console.log(...values);
    },
  reachedLastLine: () => report({ type: 'reachedLastLine' }),
};

// The port on the page may be in use on this machine, so a server gets a free one.
const realPorts = new Map();
const realListen = Server.prototype.listen;

Server.prototype.listen = function (...args) {
  const [first] = args;
  const portOnPage = Number(first?.port ?? first);
  const callback = args.find((arg) => typeof arg === 'function');
  this.prependOnceListener('listening', () => {
    const { port } = this.address();
    realPorts.set(portOnPage, port);
    report({ type: 'listening', portOnPage, port });
  });
  // With a host, Node binds a moment later. Code that gives none may read `address()` at once, and so cannot be given one.
  const readsAddressAtOnce = portOnPage === 0 && typeof first !== 'object' && typeof args[1] !== 'string';
  return readsAddressAtOnce ? realListen.apply(this, args) : realListen.call(this, 0, '127.0.0.1', callback);
};

const realFetch = globalThis.fetch;

globalThis.fetch = async (input, init) => {
  const url = new URL(input instanceof Request ? input.url : input);
  if (url.hostname === '127.0.0.1' || url.hostname === 'localhost') {
    url.hostname = '127.0.0.1';
    url.port = realPorts.get(Number(url.port)) ?? url.port;
    return realFetch(input instanceof Request ? new Request(url, input) : url, init);
  }
  if (!/(^|\.)example(\.(com|org|net))?$/.test(url.hostname))
    throw new Error(`The manual must not fetch ${url.hostname}`);
  init?.signal?.throwIfAborted();
  return Response.json({ path: url.pathname });
};
