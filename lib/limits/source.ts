// A source is a rate or a semaphore that is kept outside the limiter, and has to be asked. The library's own are
// asked through their port (core/source.ts). This file makes a user's own object with `acquire` look the same.
import { checkWait } from '../core/check.js';
import { portOf, type SourceAsk, type SourceGrant, type SourcePort } from '../core/source.js';
import type { RateSource } from './types.js';

type AcquireOptions = Parameters<RateSource['acquire']>[0];

/** What a user's own source needs of the call that it is asked for. */
export interface Submitter {
  /** Runs a function in a microtask, in the async context of that call. */
  runInContext: ((fn: () => void) => void) | undefined;
  /** Where set, a plain shared source is given these in place of the usual options. */
  readonly plainOptions: AcquireOptions | undefined;
}

export class Source {
  /** @param position A rate's place in a list of costs. A semaphore has none. */
  constructor(
    readonly target: RateSource,
    readonly position: number | undefined,
    readonly isPerKey: boolean,
  ) {}

  get isSemaphore(): boolean {
    return this.position === undefined;
  }

  /** Undefined for a user's own source, and for one of ours whose `acquire` has been replaced. */
  get port(): SourcePort | undefined {
    const port = portOf(this.target);
    if (this.isSemaphore) return port;
    return port?.kind === 'rate' && port.acquire === this.target.acquire ? port : undefined;
  }

  /** Whether it is one of ours on Redis, where every answer takes a round trip. */
  get isRemote(): boolean {
    return this.port?.isLocal === false;
  }

  /** Whether a waiting call may be taken back just to let another ticket go first. */
  get allowsRecall(): boolean {
    return this.isSemaphore || this.port?.isLocal === true;
  }

  /** Whether it says when a call has to wait. For any other source, every call counts as waiting. */
  get showsLine(): boolean {
    return this.target.queueLength !== undefined;
  }

  equals(other: Source): boolean {
    return (
      this.target === other.target && this.position === other.position && this.isPerKey === other.isPerKey
    );
  }

  /** Resolves with a grant, or with undefined for a user's own source, whose grants cannot be given back. */
  ask(request: SourceAsk, submitter: Submitter): Promise<SourceGrant | undefined> {
    const { port } = this;
    if (port) return port.ask(request);
    return this.showsLine ? this.#askAtOnce(request) : this.#askInContext(request, submitter);
  }

  /** The contract of `queueLength` is that it rises within an `acquire` that waits. */
  async #askAtOnce(request: SourceAsk): Promise<undefined> {
    const { target } = this;
    const options = this.#optionsOf(request);
    // A local `Semaphore` may serve as a rate, and its `defaults` are not meant for that.
    if (portOf(target)?.kind === 'permits') options.timeout = Infinity;
    if (request.timeout !== undefined) options.timeout = request.timeout;
    if (request.priority) options.priority = request.priority;
    const lengthBefore = target.queueLength;
    const granted = target.acquire(options);
    if (target.queueLength !== lengthBefore) request.onQueued();
    await granted;
  }

  /** A user's source may read the async context, to learn whose quota to use. */
  async #askInContext(request: SourceAsk, submitter: Submitter): Promise<undefined> {
    const options = (this.isPerKey ? undefined : submitter.plainOptions) ?? this.#optionsOf(request);
    const acquire = async (): Promise<unknown> => {
      checkWait({ signal: request.signal });
      return this.target.acquire(options);
    };
    const granted = new Promise((resolve) => submitter.runInContext!(() => resolve(acquire())));
    request.onQueued();
    await granted;
  }

  #optionsOf({ signal, weight, key }: SourceAsk): AcquireOptions {
    return this.isPerKey ? { signal, weight, key: key as AcquireOptions['key'] } : { signal, weight };
  }
}

export function areSameSources(a: readonly Source[], b: readonly Source[]): boolean {
  return a.length === b.length && a.every((source, index) => source.equals(b[index]!));
}
