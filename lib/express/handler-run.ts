// One call of a handler, and the rule for when it no longer needs its hold.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { type AbortSubscriber, subscribe, unsubscribe } from '../core/abort.js';
import { Alarm, now } from '../core/clock.js';
import { isThenable } from '../core/thenable.js';
import { addSection, type Claim, type OpenSection, removeSection } from './sections.js';
import type { Next, NodeHandler, RequestGuard } from './types.js';

/** One request on its way through a wrapper. */
export interface Visit {
  readonly req: IncomingMessage;
  readonly res: ServerResponse;
  readonly next: Next;
  /** Aborts when the client has gone, or the lease of an enclosing wrapper. */
  readonly signal: AbortSignal;
}

/** Given a falsy error, `next` would go on to the following handler as if all were well. */
export function asFailure(error: unknown): unknown {
  return error || new Error(`A handler or its lock failed with ${error === '' ? '""' : String(error)}`);
}

/**
 * Calls `listener` when the response is ended. 'finish' alone will not do: it waits for a slow reader and
 * for earlier pipelined responses, which may themselves wait for this lock, and a disconnect suppresses it.
 */
function onEnd(res: ServerResponse, listener: () => void): void {
  // It is never put back, because later middleware may have wrapped it in turn.
  const end = res.end.bind(res) as (...args: unknown[]) => ServerResponse;
  res.end = (...args: unknown[]) => {
    const result = end(...args);
    listener();
    return result;
  };
  // For code that kept the original method.
  res.on('finish', listener);
}

export class HandlerRun implements OpenSection, AbortSubscriber {
  hasRequest = true;
  /** Whether an error has gone to `next`. */
  failed = false;
  /** Resolves when the hold may be released, and never rejects. */
  readonly done: Promise<void>;
  private resolveDone: (() => void) | undefined = undefined;
  /** Whether the handler's call, or the promise that it returned, is in progress. */
  private working = true;
  private returnedPromise = false;
  /** Whether the client or the lease has gone, so that the handler may never answer. */
  private abandoned = false;
  private grace: Alarm | undefined = undefined;

  constructor(
    private readonly visit: Visit,
    readonly claim: Claim,
    readonly guard: RequestGuard,
    private readonly disconnectGrace: number,
  ) {
    this.done = new Promise((resolve) => (this.resolveDone = resolve));
  }

  /** Neither the visit's signal nor the guard's may have aborted. */
  start(handler: NodeHandler): void {
    const { req, res } = this.visit;
    addSection(req, this);
    for (const signal of this.signals) subscribe(signal, this);
    try {
      if (res.writableEnded) this.hasRequest = false;
      else onEnd(res, this.letGo);
      const result = handler(req, res, (error) => this.passOn(error));
      if (isThenable(result)) {
        this.returnedPromise = true;
        Promise.resolve(result).then(
          () => this.stopWorking(),
          (error) => this.fail(error),
        );
      } else {
        this.stopWorking();
      }
    } catch (error) {
      this.fail(error);
    }
  }

  abort(): void {
    this.abandoned = true;
    this.review();
  }

  private get signals(): AbortSignal[] {
    return [this.visit.signal, this.guard.signal];
  }

  private passOn(error: unknown): void {
    if (error && error !== 'route' && error !== 'router') this.failed = true;
    this.letGo();
    this.visit.next(error);
  }

  private fail(error: unknown): void {
    this.working = false;
    this.passOn(asFailure(error));
  }

  private readonly letGo = (): void => {
    this.hasRequest = false;
    this.review();
  };

  private stopWorking(): void {
    this.working = false;
    this.review();
  }

  private review(): void {
    if (this.working || this.resolveDone === undefined) return;
    if (!this.hasRequest || (this.abandoned && this.returnedPromise)) this.finish();
    else if (this.abandoned) this.grace ??= new Alarm(() => this.finish()).set(now() + this.disconnectGrace);
  }

  private finish(): void {
    this.grace?.clear();
    for (const signal of this.signals) unsubscribe(signal, this);
    this.visit.res.removeListener('finish', this.letGo);
    removeSection(this.visit.req, this);
    this.resolveDone?.();
    this.resolveDone = undefined;
  }
}
