// Random histories on real sockets, judged by what the clients and handlers can see for themselves.
import { expect, it, jest } from '@jest/globals';
import timeout from 'connect-timeout';
import type { NextFunction, Request, Response } from 'express';
import fc from 'fast-check';
import { PassThrough } from 'node:stream';
import { exclusive, guardOf, limited, whenIdle } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore } from '../../lib/index.js';
import { deferred } from '../support/async.js';
import {
  captureLoggedErrors,
  type Client,
  elapse,
  fakeClock,
  onEachExpress,
  requestText,
  settle,
  type Site,
} from './harness.js';

const FORMS = ['async', 'callback', 'middleware'] as const;
/** What each route holds. `both` is the lock around a permit. */
const HOLDS = ['lock', 'permit', 'both', 'each'] as const;
const ROOM: Record<string, number> = { 'lock a': 1, 'lock b': 1, permit: 2, 'each a': 2, 'each b': 2 };
const HOLD_TIMEOUT = 60;
/** Longer than any history, so no handler outlasts it. */
const GRACE = 10_000;

const arrival = fc.record({
  do: fc.constant('send' as const),
  form: fc.constantFrom(...FORMS),
  holds: fc.constantFrom(...HOLDS),
  key: fc.constantFrom('a', 'a', 'b'),
  limit: fc.constantFrom('none', 'connect-timeout', 'holdTimeout'),
  saves: fc.boolean(),
  meetsTwice: fc.boolean(),
  reusesSocket: fc.boolean(),
  errorHandler: fc.record({ isAsync: fc.boolean(), answers: fc.constantFrom('once', 'twice', 'by next') }),
});
type Arrival = typeof arrival extends fc.Arbitrary<infer T> ? T : never;

const ACTIONS = [
  'answer',
  'answer',
  'fail',
  'fail',
  'pipe',
  'drop',
  'refuse',
  'save',
  'recover',
  'wait',
  'wait',
] as const;
const step = fc.oneof(
  { weight: 3, arbitrary: arrival },
  { weight: 7, arbitrary: fc.record({ do: fc.constantFrom(...ACTIONS), pick: fc.nat(99) }) },
);
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

interface Caller extends Arrival {
  client?: Client;
  res?: Response;
  started?: boolean;
  failed?: boolean;
  /** Whether a timeout's error has reached its error handler. */
  timedOut?: boolean;
  /** Whether anybody has called `res.end`. */
  told?: boolean;
  dropped?: boolean;
  /** Set while its handler works. */
  finish?: ((error?: Error) => void) | undefined;
  /** The stream that its handler has piped to the response. */
  source?: PassThrough;
  /** Set while its error handler waits. */
  recover?: (() => void) | undefined;
  /** Set while its end is deferred. */
  save?: (() => void) | undefined;
  /** Whether that save carries the work of its handler. */
  savesWork?: boolean;
}

const resourcesOf = ({ holds, key }: Arrival) =>
  holds === 'both' ? [`lock ${key}`, 'permit'] : holds === 'permit' ? ['permit'] : [`${holds} ${key}`];

/** Middleware also covers the error handler of a failed handler, until that has ended the response. */
const isRollingBack = ({ form, holds, failed, recover, told, source, timedOut }: Caller) =>
  (form === 'middleware' || holds === 'each') && failed && recover && !told && !source && !timedOut;

const isHolding = (caller: Caller) =>
  caller.finish ?? (caller.savesWork && caller.save) ?? isRollingBack(caller);

/**
 * Whether a hold without a promise may rightly last for its grace. Its error may have come too late for an
 * answer, or a timeout may have raced with a slow error handler, so that only one of the two parties answered.
 */
function mayLinger({ form, holds, limit, failed, timedOut, source, errorHandler }: Caller) {
  const hasNoPromise = form !== 'async' || holds === 'each';
  const failedTooLate = failed && (timedOut || source);
  const mayHaveRaced = errorHandler.isAsync && (timedOut || (failed && limit !== 'none'));
  return hasNoPromise && (failedTooLate || mayHaveRaced);
}

const show = ({ client: _client, res: _res, source, ...facts }: Caller) =>
  JSON.stringify({ ...facts, isPiping: !!source, isWorking: !!facts.finish }).replaceAll('"', '');

class World {
  readonly callers: Caller[] = [];
  readonly faults: string[] = [];
  readonly locks = new KeyedMutex<string>();
  readonly semaphore = new Semaphore(ROOM.permit!);
  private readonly options = {
    key: (req: Request) => this.callerOf(req).key,
    disconnectGrace: GRACE,
    timeout: Infinity,
  };
  /** Its permits are its own, so every form has to pass through this one middleware. */
  private readonly each = limited({ ...this.options, concurrency: 2, shed: true });

  constructor(
    private readonly site: Site,
    private readonly seen: Set<string>,
  ) {
    site.app.use((req, res, next) =>
      site.express.Router().use(this.stackOf(this.callerOf(req)))(req, res, next),
    );
    site.app.use((error: any, req: Request, res: Response, next: NextFunction) => {
      void this.handleError(error, this.callerOf(req), res, next);
    });
  }

  async take(next: Step) {
    if (next.do === 'send') await this.send(next);
    else await this.act(next.do, next.pick);
    await settle();
    this.review();
  }

  /** Lets every handler, error handler and save finish, with no time passing. */
  async drain() {
    const workOf = ({ finish, save, recover }: Caller) => finish ?? save ?? recover;
    for (let busy = this.callers.find(workOf); busy; busy = this.callers.find(workOf)) {
      workOf(busy)!();
      await settle();
      this.review();
    }
    const stuck = this.callers.filter(
      (caller) => caller.started && guardOf(caller.res!.req) && !mayLinger(caller),
    );
    this.faults.push(...stuck.map((caller) => `still held by ${show(caller)}`));
  }

  private async send(next: Arrival) {
    const isFree = (client: Client) =>
      !client.peer.destroyed &&
      this.callers.every((other) => other.client !== client || other.res!.writableFinished);
    const earlier = next.reusesSocket ? this.callers.findLast(({ client }) => isFree(client!)) : undefined;
    if (earlier?.finish) this.seen.add('socket of a running handler');
    const client = earlier?.client ?? (await this.site.connect());
    const index = this.callers.push({ ...next, client }) - 1;
    await this.site.write(client, requestText(`/${index}`));
  }

  private async act(action: (typeof ACTIONS)[number], pick: number) {
    const any = (test: (caller: Caller) => unknown) => {
      const able = this.callers.filter(test);
      return able[pick % able.length];
    };
    if (action === 'wait') await elapse(pick);
    if (action === 'answer') any(({ finish }) => finish)?.finish!();
    if (action === 'fail') any(({ finish }) => finish)?.finish!(new Error('failed'));
    if (action === 'save') any(({ save }) => save)?.save!();
    if (action === 'recover') any(({ recover }) => recover)?.recover!();
    if (action === 'refuse') any(({ started, told }) => !started && !told)?.res!.sendStatus(429);
    const piper = action === 'pipe' && any(({ finish, source, timedOut }) => finish && !source && !timedOut);
    if (piper) {
      piper.source = new PassThrough();
      piper.source.pipe(piper.res!);
      piper.source.write('part');
      this.endWorkOfCutPipe(piper);
    }
    const leaver = action === 'drop' && any(({ client }) => !client!.peer.destroyed);
    if (leaver) {
      for (const caller of this.callers.filter(({ client }) => client === leaver.client)) {
        caller.dropped = true;
        this.endWorkOfCutPipe(caller);
      }
      await leaver.client!.drop();
    }
  }

  /** A handler without a promise has left all its work to its stream, which stops with its client. */
  private endWorkOfCutPipe(caller: Caller) {
    if (!caller.source || !caller.dropped || !caller.finish || caller.form === 'async') return;
    caller.finish = undefined;
    this.seen.add('cancelled download');
  }

  /** Finds requests whose socket was closed under them. */
  private review() {
    for (const caller of this.callers.filter(({ client, dropped }) => client!.peer.destroyed && !dropped)) {
      // Express closes a socket for an error of the request's own that comes after its headers.
      const isInnocent = !caller.res!.writableEnded && !caller.failed && !caller.timedOut;
      if (isInnocent) this.faults.push('a request was harmed by another');
      caller.dropped = true;
    }
  }

  private callerOf(req: Request) {
    return this.callers[Number(req.path.slice(1))]!;
  }

  private stackOf(caller: Caller): any[] {
    const { form, holds, limit, meetsTwice } = caller;
    const { locks, semaphore } = this;
    const timed = { ...this.options, holdTimeout: limit === 'holdTimeout' ? HOLD_TIMEOUT : undefined };
    const lock = (...handler: any[]) => (exclusive as any)(...handler, { ...timed, locks });
    const permit = (...handler: any[]) =>
      (limited as any)(...handler, { ...timed, key: undefined, semaphore });
    const unlimited = (...handler: any[]) =>
      (limited as any)(...handler, { ...timed, concurrency: Infinity });
    const wrappers = { lock: [lock], permit: [permit], both: [lock, permit], each: [unlimited] }[holds];
    const handler = this.handlerOf(caller);
    const guards = [
      holds === 'each' ? this.each : [],
      form === 'middleware'
        ? wrappers.map((wrap) => wrap())
        : wrappers.reduceRight((inner, wrap) => wrap(inner), handler),
    ];
    return [
      this.store(caller),
      limit === 'connect-timeout' ? timeout('80ms') : [],
      guards,
      meetsTwice ? guards : [],
      form === 'middleware' ? handler : [],
    ];
  }

  /** Like express-session, it takes the first end only, and may defer it. */
  private store(caller: Caller) {
    return (_req: Request, res: any, next: NextFunction) => {
      const { end } = res;
      caller.res = res;
      res.end = (...args: unknown[]) => {
        if (caller.told) return res;
        caller.told = true;
        if (!caller.saves) return end.apply(res, args);
        if (!res.headersSent) res.writeHead(res.statusCode);
        caller.save = () => ((caller.save = undefined), end.apply(res, args));
        return res;
      };
      next();
    };
  }

  private handlerOf(caller: Caller) {
    let isFirstOfTwo = caller.meetsTwice && caller.form !== 'middleware';
    return (_req: Request, res: Response, next: NextFunction) => {
      if (isFirstOfTwo) {
        isFirstOfTwo = false;
        return next();
      }
      if (caller.told || caller.dropped || caller.started)
        this.faults.push('a request ran that should not have');
      const { promise, resolve, reject } = deferred();
      caller.started = true;
      if (caller.meetsTwice) this.seen.add('met twice');
      caller.finish = (error) => {
        caller.finish = undefined;
        if (!error) {
          caller.savesWork = !caller.told;
          if (caller.source && !caller.dropped) return void caller.source.end().on('end', resolve);
          if (caller.source) res.end();
          else res.json('done');
          return resolve();
        }
        caller.failed = true;
        if (caller.timedOut) this.seen.add('late error');
        if (caller.form === 'async') reject(error);
        else next(error);
      };
      this.countHolders(caller);
      return caller.form === 'async' ? promise : undefined;
    };
  }

  private countHolders(newcomer: Caller) {
    const holders = this.callers.filter(isHolding);
    if (holders.some(isRollingBack)) this.seen.add('rollback');
    for (const resource of resourcesOf(newcomer)) {
      const inside = holders.filter((holder) => resourcesOf(holder).includes(resource));
      if (inside.length > ROOM[resource]!) this.faults.push(`${resource} is held by ${inside.map(show)}`);
      if (inside.length === ROOM[resource]) this.seen.add(`full ${resource.split(' ')[0]}`);
    }
  }

  private async handleError(error: any, caller: Caller, res: Response, next: NextFunction) {
    const { isAsync, answers } = caller.errorHandler;
    const wait = () =>
      new Promise<void>((resolve) => (caller.recover = () => ((caller.recover = undefined), resolve())));
    this.seen.add(error.phase ?? error.code ?? 'failure');
    caller.timedOut ||= error.status === 503;
    if (isAsync) await wait();
    if (answers === 'by next' || res.headersSent) return next(error);
    res.status(error.status ?? 500).json('sorry');
    if (answers === 'once') return;
    if (caller.finish) this.seen.add('two answers beside a running handler');
    if (isAsync) await wait();
    res.end();
  }
}

const PROBE = {
  do: 'send',
  form: 'async',
  holds: 'each',
  limit: 'none',
  saves: false,
  meetsTwice: false,
  reusesSocket: false,
  errorHandler: { isAsync: false, answers: 'once' },
} as const;

onEachExpress('any history of requests', (newSite) => {
  it('has no more holders than allowed, lets no request harm another, and leaves nothing held', async () => {
    using _logged = captureLoggedErrors();
    const seen = new Set<string>();
    const history = fc.asyncProperty(fc.array(step, { minLength: 40, maxLength: 60 }), async (steps) => {
      fakeClock();
      const site = newSite(false);
      const world = new World(site, seen);
      const isIdle = () =>
        whenIdle({ timeout: 0 }).then(
          () => true,
          () => false,
        );
      for (const next of steps) await world.take(next);
      await world.drain();
      for (let rounds = 0; rounds < steps.length && !(await isIdle()); rounds++) {
        await elapse(GRACE);
        await world.drain();
      }
      expect({
        faults: world.faults,
        isIdle: await isIdle(),
        locks: world.locks.size,
        permits: world.semaphore.availablePermits,
        unanswered: world.callers.filter(({ told, dropped }) => !told && !dropped).length,
      }).toEqual({ faults: [], isIdle: true, locks: 0, permits: ROOM.permit, unanswered: 0 });
      // The route's own permits show only in how many get in.
      for (const key of ['a', 'a', 'b', 'b'] as const) await world.take({ ...PROBE, key });
      expect(world.callers.filter(({ finish }) => finish)).toHaveLength(4);
      await world.drain();
      await site.close();
      jest.clearAllTimers();
    });
    await fc.assert(history, {
      seed: Number(process.env.EXPRESS_MODEL_SEED ?? 20_261),
      numRuns: Number(process.env.EXPRESS_MODEL_RUNS ?? 40),
      endOnFailure: true,
    });
    expect([...seen].sort()).toEqual([
      'ETIMEDOUT',
      'cancelled download',
      'failure',
      'full each',
      'full lock',
      'full permit',
      'hold',
      'late error',
      'met twice',
      'rollback',
      'socket of a running handler',
      'two answers beside a running handler',
    ]);
  });
});
