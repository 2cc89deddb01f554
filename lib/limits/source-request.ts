import { captureContext } from '../core/async-context.js';
import { now } from '../core/clock.js';
import { RECALLED } from '../core/failures.js';
import type { SourceAsk, SourceGrant } from '../core/source.js';
import { checkCostFits, type Cost, costAt } from './cost.js';
import type { Source, Submitter } from './source.js';

/** What a request needs of its ticket. The payload is the ticket's weight. */
export interface Requester {
  readonly payload: number;
  readonly cost: Cost;
  readonly priority: number;
  /** The lease on something that it holds has been lost. */
  lose(error: Error): void;
}

/** One source that a task must pass. */
interface Step {
  readonly source: Source;
  readonly weight: number;
  /**
   * `'held'`: it has permits, or reserved room in a rate, and can give them back.
   * `'counted'`: a rate has started to count it, which cannot be undone.
   */
  state: 'needed' | 'held' | 'counted';
  /** Only the library's own sources give one. */
  grant: SourceGrant | undefined;
  /** What `setCost` changes: the grant, or a stand-in for it. */
  charge?: Pick<SourceGrant, 'setCost'> | undefined;
}

/** How a call to a source went. None of these is called after `cancel`. */
export interface SourceListener {
  /** The call has to wait in the source's line. */
  queued(): void;
  /** The source has granted it, or has given up after `recall`. */
  answered(isGranted: boolean): void;
  failed(error: unknown): void;
}

/** All the state of one task's dealings with its sources, which it asks one at a time. */
export class SourceRequest {
  /** What the task fails with in place of waiting: under `timeout: 0`, or past `maxWaiters`. */
  refusal: Error | undefined = undefined;
  /** A retry is never refused for `maxWaiters`. */
  isRetry = false;
  /** Set when it goes back to its queue after asking a shared source. It then goes before other keys' tickets. */
  hasHadTurn = false;
  readonly #ticket: Requester;
  readonly #key: unknown;
  readonly #submitter: Submitter;
  #steps: Step[] = [];
  /** The step that was asked last. */
  #latest: Step | undefined = undefined;
  /** Aborts the call that is open, if one is. */
  #call: AbortController | undefined = undefined;
  #startedAt: number | undefined = undefined;

  /** Call it in the submitter's code, whose async context it may keep. */
  constructor(
    ticket: Requester,
    key: unknown,
    sources: readonly Source[],
    plainOptions: Submitter['plainOptions'],
  ) {
    this.#ticket = ticket;
    this.#key = key;
    this.#submitter = { runInContext: undefined, plainOptions };
    this.#setSources(sources);
  }

  /** The source that is being asked, or is to be asked next. Undefined once all have granted. */
  get nextSource(): Source | undefined {
    return this.#nextStep?.source;
  }

  get hasPassedSharedRate(): boolean {
    return this.#steps.some(({ source, state }) => !source.isPerKey && state === 'counted');
  }

  /** Whether it holds permits on Redis, whose lease could be lost while the task runs. */
  get holdsLease(): boolean {
    return this.#steps.some(({ source, state }) => state === 'held' && source.isSemaphore && source.isRemote);
  }

  /** Whether a rate of its key has lost the room that it reserved, so that the task must ask it again. */
  get hasStaleGrant(): boolean {
    return this.#steps.some(
      ({ source, state, grant }) => source.isPerKey && state === 'held' && grant!.isStale?.(),
    );
  }

  get #isLatestOurs(): boolean {
    return this.#latest?.source.port !== undefined;
  }

  get #nextStep(): Step | undefined {
    return this.#steps.find((step) => step.state === 'needed' && step.weight > 0);
  }

  /** A source that has counted the task already is not asked again. */
  #setSources(sources: readonly Source[]): void {
    const { payload: permits, cost } = this.#ticket;
    const counted = this.#steps.filter(({ state }) => state === 'counted');
    this.#steps = sources.map((source) => {
      const weight = source.position === undefined ? permits : costAt(cost, source.position);
      const passed = counted.find((step) => step.source.equals(source));
      return passed ?? { source, weight, state: 'needed', grant: undefined };
    });
    if (sources.some((source) => !source.showsLine)) this.#submitter.runInContext ??= captureContext();
  }

  /** Asks `nextSource`. */
  ask(listener: SourceListener): void {
    const step = this.#nextStep!;
    const call = new AbortController();
    this.#call = call;
    this.#latest = step;
    const request: SourceAsk = {
      weight: step.weight,
      key: this.#keyFor(step),
      signal: call.signal,
      priority: this.#ticket.priority,
      timeout: this.refusal ? 0 : undefined,
      onQueued: () => {
        if (this.#call !== call) return;
        // Two tasks that each kept one rate reserved while waiting for the other's would deadlock.
        if (step.source.isPerKey) this.#countAll();
        listener.queued();
      },
    };
    this.#askIfCostFits(step.source, request).then(
      (grant) => this.#granted(call, grant, listener),
      (error) => this.#rejected(call, error, listener),
    );
  }

  /**
   * Takes the open call back, and says whether that is done. A user's source is only asked to give it up: it may
   * ignore that and count the task, so the listener still hears how the call ends.
   */
  recall(): boolean {
    const call = this.#call!;
    const isOurs = this.#isLatestOurs;
    if (isOurs) this.#call = undefined;
    call.abort(isOurs ? RECALLED : undefined);
    return isOurs;
  }

  /** Gives up the open call and all that is held, and starts afresh with these sources. */
  restart(sources: readonly Source[]): void {
    this.cancel(this.#isLatestOurs ? RECALLED : undefined);
    this.#setSources(sources);
  }

  /** The task has to wait some more. The rates that have granted it count it from now on, unless they stay reserved. */
  countRates(): void {
    for (const step of this.#steps) {
      if (!this.#staysReserved(step)) this.#count(step);
    }
  }

  /** The task starts now, and all its rates count it. */
  start(): void {
    this.#startedAt = now();
    this.#countAll();
  }

  /** Changes what the task counts in the library's own rates. Call it after `start`. */
  setCost(cost: Cost): void {
    for (const step of this.#steps) {
      const { position, port } = step.source;
      if (position === undefined) continue;
      // A task of cost 0 has skipped the rate, and so has no grant to change yet.
      const age = now() - this.#startedAt!;
      step.charge ??= step.grant ?? port?.backdate?.(age, this.#keyFor(step));
      step.charge?.setCost(costAt(cost, position));
    }
  }

  /**
   * The task cannot use its latest grant now. One of our sources takes it back, and is asked again later.
   * A user's source cannot take it back, so the task keeps that grant, unless it would be stale by its start.
   */
  returnLatest(wouldGoStale: boolean): void {
    const step = this.#latest!;
    if (step.grant || wouldGoStale) this.#giveBack(step);
  }

  /** Gives back all that is held. Those sources are asked again, if the task goes on waiting. */
  giveBack(): void {
    for (const step of this.#steps) {
      if (step.state === 'held') this.#giveBack(step);
    }
  }

  /** Aborts the open call, ignores its answer, and gives back all that is held. */
  cancel(reason: unknown): void {
    const call = this.#call;
    this.#call = undefined;
    call?.abort(reason);
    this.giveBack();
  }

  /**
   * Checks every rate that is still to be asked, so that no source counts a task that a later one must refuse.
   * The check waits until now, because a `RateLimiter`'s limit may be raised while the task is queued.
   */
  #askIfCostFits(next: Source, request: SourceAsk): Promise<SourceGrant | undefined> {
    try {
      for (const { source, state } of this.#steps) {
        if (source.position === undefined || state !== 'needed') continue;
        checkCostFits(this.#ticket.cost, source.position, source.port?.limit ?? Infinity);
      }
    } catch (error) {
      return Promise.reject(error);
    }
    return next.ask(request, this.#submitter);
  }

  #granted(call: AbortController, grant: SourceGrant | undefined, listener: SourceListener): void {
    if (this.#call !== call) return grant?.release();
    this.#call = undefined;
    const step = this.#latest!;
    step.state = grant ? 'held' : 'counted';
    step.grant = grant;
    listener.answered(true);
    if (step.source.isSemaphore || this.#staysReserved(step)) {
      grant?.onLost?.((error) => {
        // A waiting task that is giving the grant back anyway has lost nothing.
        const isInUse = step.state === 'held' || this.#startedAt !== undefined;
        if (step.grant === grant && isInUse) this.#ticket.lose(error);
      });
    }
  }

  #rejected(call: AbortController, error: unknown, listener: SourceListener): void {
    if (this.#call !== call) return;
    this.#call = undefined;
    if (call.signal.aborted) return listener.answered(false);
    const wouldHaveWaited = (error as Error | undefined)?.name === 'TimeoutError';
    listener.failed(wouldHaveWaited ? (this.refusal ?? error) : error);
  }

  /**
   * A key's rate that counted a task from its grant would let starts bunch after a wait for the shared limits. So
   * it stays reserved. On Redis that needs a renewed lease, and is done only before a shared semaphore.
   */
  #staysReserved({ source }: Step): boolean {
    if (!source.isPerKey) return false;
    return !source.isRemote || this.#steps.some((step) => step.source.isSemaphore && !step.source.isPerKey);
  }

  #countAll(): void {
    for (const step of this.#steps) this.#count(step);
  }

  #count(step: Step): void {
    if (step.state !== 'held' || step.source.isSemaphore) return;
    step.state = 'counted';
    step.grant!.start();
  }

  #giveBack(step: Step): void {
    step.state = 'needed';
    step.grant?.release();
    step.grant = undefined;
  }

  #keyFor({ source }: Step): unknown {
    return source.isPerKey && source.port?.isLocal !== true ? this.#key : undefined;
  }
}
