import { setTimeout as delay } from 'node:timers/promises';
import express, { type NextFunction, type Request, type Response } from 'express';
import { KeyedMutex, Semaphore } from 'unpark';
import { exclusive, limited } from 'unpark/express';
import type { Chaos } from './chaos.js';

export const ACCOUNTS = 8;
/** Marks the requests of clients that will not wait for the answer. */
export const DROPPING = 'x-dropping';
const REPORTS_AT_ONCE = 3;

/** An app with a route for each way of holding, which counts what became of every request. */
export class SoakServer {
  readonly app = express();
  readonly counts = { arrived: 0, handled: 0, handledForSteady: 0, refused: 0, droppedInHandler: 0 };
  readonly faults = new Set<string>();
  private readonly locks = new KeyedMutex<string>();
  private readonly semaphore = new Semaphore(REPORTS_AT_ONCE);
  private readonly balances = new Array<number>(ACCOUNTS).fill(0);
  private readonly inside = { pay: 0, report: 0, callback: 0 };

  constructor(private readonly chaos: Chaos) {
    const { app, locks, semaphore } = this;
    app.use((_req, _res, next) => {
      this.counts.arrived++;
      next();
    });
    app.post(
      '/pay/:from/:to',
      exclusive((req: Request, res: Response) => this.pay(req, res), {
        key: ({ params }) => [String(params.from), String(params.to)],
        locks,
      }),
    );
    app.post(
      '/report',
      limited((req: Request, res: Response) => this.serve('report', REPORTS_AT_ONCE, req, res), {
        semaphore,
        timeout: 5,
      }),
    );
    // Returns no promise, so that only the end of the response tells when it is done.
    app.post(
      '/callback',
      exclusive((req: Request, res: Response) => void this.serve('callback', 1, req, res), {
        locks,
        maxWaiters: 8,
      }),
    );
    app.use((error: Error & { status?: number }, _req: Request, res: Response, _next: NextFunction) => {
      if (error.status === 503) this.counts.refused++;
      else this.faults.add(`A route failed with ${error}`);
      res.sendStatus(error.status ?? 500);
    });
  }

  /** The handlers that run, and the keys, permits and places in line that are taken. */
  get busy(): number {
    const { locks, semaphore, inside } = this;
    const permits = REPORTS_AT_ONCE - semaphore.availablePermits + semaphore.queueLength;
    return inside.pay + inside.report + inside.callback + locks.size + permits;
  }

  get moneyMade(): number {
    return this.balances.reduce((sum, balance) => sum + balance);
  }

  private pay(req: Request, res: Response): Promise<void> {
    const [from, to] = [Number(req.params.from), Number(req.params.to)];
    const [source, target] = [this.balances[from]!, this.balances[to]!];
    return this.serve('pay', ACCOUNTS / 2, req, res, () => {
      [this.balances[from], this.balances[to]] = [source - 1, target + 1];
    });
  }

  private async serve(
    route: keyof typeof this.inside,
    cap: number,
    req: Request,
    res: Response,
    commit?: () => void,
  ): Promise<void> {
    if (++this.inside[route] > cap) this.faults.add(`Too many handlers ran at once in /${route}`);
    await delay(this.chaos.below(3));
    commit?.();
    this.inside[route]--;
    this.counts.handled++;
    if (!req.headers[DROPPING]) this.counts.handledForSteady++;
    if (res.destroyed) this.counts.droppedInHandler++;
    // An async handler whose client has gone need not end the response.
    if (!res.destroyed || route === 'callback') res.sendStatus(200);
  }
}
