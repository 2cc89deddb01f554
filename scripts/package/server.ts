// A user's module that needs Node's types, and has none of Express's.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { KeyedMutex } from 'unpark';
import { exclusive, requestSignal } from 'unpark/express';

function handler(req: IncomingMessage, res: ServerResponse): void {
  res.end(String(requestSignal(req, res).aborted));
}

export const route = exclusive(handler, { locks: new KeyedMutex<string>(), key: (req) => req.url! });

// @ts-expect-error A key is a string or a number.
exclusive(handler, { key: (req) => req.headers });
