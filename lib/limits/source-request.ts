import { captureContext } from '../core/async-context.js';
import type { SourceAsk, SourceGrant } from '../core/source.js';
import { type Cost, costAt } from './cost.js';
import type { Source, Submitter } from './source.js';

/** One source that a task must pass. */
interface Step {
  readonly source: Source;
  readonly weight: number;
  /** `'counted'` once a rate has started counting the task, after which the grant is never given back. */
  state: 'needed' | 'granted' | 'counted';
  /** Only the library's own sources give one. */
  grant: SourceGrant | undefined;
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
  readonly #steps: Step[];
  readonly #submitter: Submitter | undefined;
  /** Aborts the call that is open, if one is. */
  #call: AbortController | undefined = undefined;
  /** The step that was asked last. */
  #latest: Step | undefined = undefined;

  /** Call it in the submitter's code, whose async context it may keep. */
  constructor(sources: readonly Source[], cost: Cost, plainOptions: Submitter['plainOptions']) {
    this.#steps = sources.map((source) => ({
      source,
      weight: costAt(cost, source.position),
      state: 'needed',
      grant: undefined,
    }));
    const needsContext = sources.some((source) => !source.showsLine);
    this.#submitter = needsContext ? { runInContext: captureContext(), plainOptions } : undefined;
  }

  /** The source that is being asked, or is to be asked next. Undefined once all have granted. */
  get nextSource(): Source | undefined {
    return this.#nextStep?.source;
  }

  get hasPassedSharedRate(): boolean {
    return this.#steps.some(({ source, state }) => !source.isPerKey && state !== 'needed');
  }

  get #nextStep(): Step | undefined {
    return this.#steps.find((step) => step.state === 'needed' && step.weight > 0);
  }

  /** Asks `nextSource`. */
  ask(key: unknown, priority: number, listener: SourceListener): void {
    const step = this.#nextStep!;
    const { source, weight } = step;
    const call = new AbortController();
    this.#call = call;
    this.#latest = step;
    const request: SourceAsk = {
      weight,
      key: source.isPerKey ? key : undefined,
      signal: call.signal,
      priority,
      timeout: this.refusal ? 0 : undefined,
      onQueued: () => {
        if (this.#call === call) listener.queued();
      },
    };
    const granted = (grant: SourceGrant | undefined): void => {
      if (this.#call !== call) return grant?.release();
      this.#call = undefined;
      // A user's source that ignored the recall has counted the task, so the task keeps that grant.
      if (call.signal.aborted && grant) {
        grant.release();
        return listener.answered(false);
      }
      step.state = grant ? 'granted' : 'counted';
      step.grant = grant;
      listener.answered(true);
    };
    const rejected = (error: unknown): void => {
      if (this.#call !== call) return;
      if (call.signal.aborted) {
        this.#call = undefined;
        return listener.answered(false);
      }
      const wouldHaveWaited = (error as Error | undefined)?.name === 'TimeoutError';
      listener.failed(wouldHaveWaited ? (this.refusal ?? error) : error);
    };
    source.ask(request, this.#submitter).then(granted, rejected);
  }

  /** Asks the source to give up the open call. The listener then hears whether it did. */
  recall(): void {
    this.#call?.abort();
  }

  /** Makes the rates that have granted count the task from now on. */
  countRates(): void {
    for (const step of this.#steps) {
      if (step.state !== 'granted') continue;
      step.state = 'counted';
      step.grant!.start();
    }
  }

  /**
   * The task cannot use its latest grant now. One of our sources takes it back, and is asked again later.
   * A user's source cannot take it back, so the task keeps that grant, unless it would be stale by its start.
   */
  returnLatest(wouldGoStale: boolean): void {
    const step = this.#latest!;
    step.grant?.release();
    if (step.grant || wouldGoStale) step.state = 'needed';
  }

  /** Gives back every grant that is not yet counted. Its source is asked again, if the task goes on. */
  giveBack(): void {
    for (const step of this.#steps) {
      if (step.state !== 'granted') continue;
      step.state = 'needed';
      step.grant!.release();
    }
  }

  /** The task has failed: aborts the open call, ignores its answer, and gives back what is held. */
  cancel(reason: unknown): void {
    const call = this.#call;
    this.#call = undefined;
    call?.abort(reason);
    this.giveBack();
  }
}
