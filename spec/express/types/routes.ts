// Compiled, never run: once against each major version of @types/express.
import express, { type NextFunction, type Request, type RequestHandler, type Response } from 'express';
import { KeyedMutex, Semaphore } from 'unpark';
import { exclusive, guardOf, limited, requestSignal } from 'unpark/express';
import type { RedisKeyedMutex, RedisSemaphore } from 'unpark/redis';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `is<T>()(value)` compiles only if the value has exactly that type, which `any` has not. */
declare function is<T>(): <V>(value: V, ...mismatch: Same<T, V> extends true ? [] : [never]) => V;

const app = express();
const locks = new KeyedMutex<string>();

// The path types the parameters, in the handler and in `key`.
app.post(
  '/accounts/:id/pay',
  express.json(),
  exclusive(
    async (req, res, next) => {
      is<string>()(req.params.id);
      // @ts-expect-error The path has no such parameter.
      void req.params.other;
      is<NextFunction>()(next);
      is<AbortSignal>()(requestSignal(req, res));
      is<number | undefined>()(guardOf(req)?.fence);
      res.status(200).json({});
    },
    { key: (req) => is<string>()(req.params.id), locks },
  ),
);
app.route('/:id').get(limited((req, res) => res.send(is<string>()(req.params.id)), { concurrency: 4 }));
app.use(exclusive((req, _res, next) => next(is<string>()(req.path))));
express.Router().get(
  '/:from/:to',
  exclusive(
    limited((req, res) => res.send(is<string>()(req.params.to)), { semaphore: new Semaphore(1) }),
    { key: (req) => [is<string>()(req.params.from), 1] },
  ),
);

// Declared request and response types are kept.
interface SignedIn extends Request {
  user: { id: number };
}
declare const profile: (req: SignedIn, res: Response) => Promise<void>;
is<typeof profile>()(exclusive(profile, { key: (req) => is<number>()(req.user.id) }));
is<typeof profile>()(limited(profile, { concurrency: 1 }));

declare const pay: RequestHandler<{ id: string }, { ok: boolean }, { amount: number }>;
app.post('/:id', exclusive(pay, { key: (req) => is<number>()(req.body.amount) }));

export const declared: RequestHandler<{ id: string }, { ok: boolean }> = exclusive((req, res) => {
  // @ts-expect-error The response body is declared.
  res.json({ ok: req.params.id });
});

// `key` may know more about the request than the handler declares.
declare const plain: RequestHandler;
exclusive(plain, { key: (req: SignedIn) => req.user.id });
exclusive(() => {}, { key: (req: Request) => req.path });

declare const loose: (req: { params: { id: string } }, res: unknown) => void;
exclusive(loose, { key: (req) => is<string>()(req.params.id) });
app.use('/admin', exclusive(express.Router()));

// The middleware form takes its request from where it is mounted, or from `key`.
app.use(exclusive());
app.use('/cart', exclusive({ key: (req) => is<string>()(req.path), name: 'cart', holdTimeout: 1 }));
app.post(
  '/accounts/:id',
  exclusive({ key: (req) => is<string>()(req.params.id), locks }),
  limited({ concurrency: 2, shed: true, key: (req) => is<string>()(req.params.id) }),
  (req, res) => res.send(is<string>()(req.params.id)),
);
// A `key` that declares its request leaves the handler's types alone.
const tenantOf = (req: Request): string => req.get('x-tenant') ?? '';
app.post(
  '/',
  exclusive((req, res) => res.send(is<string>()(req.path)), { key: tenantOf }),
);
app.post(
  '/',
  limited((req, res) => res.send(is<string>()(req.path)), { key: tenantOf, concurrency: 4 }),
);
// Inside `app.use` the path is not known, so `key` declares its parameters.
app.use('/accounts/:id', exclusive({ key: (req: Request<{ id: string }>) => req.params.id }));
app.use('/accounts/:id', limited({ concurrency: 1, key: (req: Request<{ id: string }>) => req.params.id }));
app.all('/accounts/:id/*rest', exclusive({ key: (req) => req.params.id }));
app.use(
  '/orders',
  exclusive((req, res) => res.json(req.params.ofTheParentRouter)),
);
exclusive(Object.assign(() => {}, { key: 'a property of the handler' }));
app.use(exclusive({ key: (req: SignedIn) => req.user.id }));
const standalone = limited({ concurrency: 1, key: (req: Request) => req.path });
app.use(standalone).get('/:id', standalone, (req, res) => res.send(req.params.id));
app.get(
  '/:id',
  limited((_req, res) => res.end(), { concurrency: 1, key: (req) => is<string>()(req.params.id) }),
);
export const options: Parameters<typeof exclusive>[1] = { timeout: 1 };

// The Redis classes fit where the local ones do.
declare const redis: { locks: RedisKeyedMutex; semaphore: RedisSemaphore };
exclusive(limited(plain, { semaphore: redis.semaphore }), { locks: redis.locks });

// An application's own generic wrapper.
export const serial = <H extends RequestHandler>(handler: H): H => exclusive(handler);

// @ts-expect-error A header may be missing.
exclusive(plain, { key: (req) => req.get('x-account') });
// @ts-expect-error A key is not awaited.
exclusive(plain, { key: async (req) => req.path });
// @ts-expect-error Keys are locked as strings, so they would not exclude this lock's numbers.
exclusive(plain, { locks: new KeyedMutex<number>() });
// @ts-expect-error Not a keyed lock.
exclusive(plain, { locks: new Semaphore(1) });
// @ts-expect-error Not a handler.
exclusive('/path');
// @ts-expect-error Neither concurrency nor semaphore.
limited(plain, {});
// @ts-expect-error Not a handler either.
exclusive(undefined);
// @ts-expect-error A semaphore keeps its own order.
limited({ semaphore: new Semaphore(1), shed: true });
// @ts-expect-error A permit has one key.
limited({ concurrency: 1, key: () => ['a', 'b'] });
// @ts-expect-error Both.
limited(plain, { concurrency: 1, semaphore: new Semaphore(1) });
