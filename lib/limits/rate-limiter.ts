import { badArgument, checkNumber, checkOptions, weightOf } from '../core/check.js';
import { now } from '../core/clock.js';
import { identifyLock } from '../core/identity.js';
import { present } from '../core/present.js';
import { definePort, type SourceAsk, type SourceGrant } from '../core/source.js';
import type { HoldOptions, PriorityOptions, WaitOptions, WeightOptions } from '../core/types.js';
import { checkRate, policyOf } from './policy.js';
import type { LoggedStart, RateWindow } from './rate-window.js';
import { Scheduler } from './scheduler.js';
import { TaskRunner } from './task.js';
import { Ticket } from './ticket.js';
import type { RateLimiterOptions } from './types.js';
import { checkWeight, WeightCap } from './weight-cap.js';

/** The ticket of `acquire`, whose caller does the work and releases nothing. */
class BareTicket extends Ticket {
  override get hasWork(): boolean {
    return false;
  }
}

/**
 * Grants at most `limit` in any span of `interval`, in order of arrival, and each as early as that allows.
 * It limits how often work starts; `createLimiter` limits how much runs at once.
 *
 * @example
 * const quota = new RateLimiter({ limit: 100, interval: 60_000 });
 * await quota.run(() => sendMail(message));
 */
export class RateLimiter {
  readonly #scheduler: Scheduler;
  readonly #runner: TaskRunner;
  readonly #window: RateWindow;
  readonly #weights = new WeightCap();
  #pausedUntil = 0;

  static {
    const acquire: unknown = Reflect.get(this.prototype, 'acquire');
    definePort(this.prototype, (rate) => ({
      kind: 'rate',
      isLocal: true,
      limit: rate.#window.rate.limit,
      acquire,
      ask: (request) => rate.#reserve(request),
      backdate: (age) => rate.#chargeOf(rate.#window.record(0, now() - age)),
    }));
    present(this.prototype, (rate) => {
      const { limit, interval } = rate.#window.rate;
      return { name: rate.#scheduler.identity.name, limit, interval, queueLength: rate.queueLength };
    });
  }

  constructor(options: RateLimiterOptions) {
    const identity = identifyLock('RateLimiter', options);
    const policy = policyOf({ name: identity.kind }, { rate: checkRate({ ...options }) });
    const pause = { readyAt: () => this.#pausedUntil, idleAt: () => 0 };
    this.#scheduler = new Scheduler(identity, policy, { newPacer: () => pause });
    this.#runner = new TaskRunner(this.#scheduler);
    this.#window = this.#scheduler.capacity.sharedRates.windows[0]!;
  }

  /** How many calls wait for a grant. */
  get queueLength(): number {
    return this.#scheduler.pending;
  }

  /**
   * Waits until `weight` fits in the window, and counts it. There is nothing to release.
   *
   * Cancellation: an abort or timeout uses none of the quota, and the next in line gets the grant.
   */
  async acquire(options?: WaitOptions & PriorityOptions & WeightOptions): Promise<void> {
    await this.#scheduler.admit(this.#ticket(BareTicket, options), undefined, options);
  }

  /** Counts `weight` and returns true, if it fits now and nobody is waiting. */
  tryAcquire(options?: WeightOptions): boolean {
    return this.#scheduler.tryAdmit(this.#ticket(BareTicket, options), undefined);
  }

  /**
   * Calls `fn` after `acquire`. The grant counts from the start of `fn`, even if `fn` fails.
   *
   * Cancellation: while waiting, as `acquire`, and `fn` never runs. Afterwards only its signal aborts.
   */
  async run<T>(
    fn: (task: { readonly signal: AbortSignal }) => T | PromiseLike<T>,
    options?: HoldOptions & PriorityOptions & WeightOptions,
  ): Promise<T> {
    return this.#runner.runWithSignal(this.#ticket(Ticket, options), fn, options);
  }

  /** Grants nothing for `ms` milliseconds, as a server's `Retry-After` asks. It never shortens a pause. */
  pauseFor(ms: number): void {
    if (checkNumber('ms', ms, 0) === Infinity) throw badArgument('ms', 'finite', ms, RangeError);
    this.#pausedUntil = Math.max(this.#pausedUntil, now() + ms);
    this.#scheduler.serve();
  }

  /**
   * Changes the rate at once; what is left out stays. Grants still in the window count against the new
   * rate, and waiters that weigh more than the new limit reject with `RangeError`.
   */
  configure(rate: { limit?: number | undefined; interval?: number | undefined }): void {
    checkOptions(rate);
    const window = this.#window;
    const { limit = window.rate.limit, interval = window.rate.interval } = { ...rate };
    window.configure(checkRate({ ...window.rate, limit, interval }), now());
    this.#weights.lowerTo(limit, () => this.#scheduler.pendingTickets());
    this.#scheduler.serve();
  }

  /** Rejects every waiting call with `reason`, by default a `CancellationError`. */
  cancelWaiters(reason?: unknown): void {
    this.#scheduler.cancelWaiters(reason);
  }

  /** Reserves room for a limiter's task, which is counted from the moment that the task starts. */
  async #reserve(request: SourceAsk): Promise<SourceGrant> {
    const scheduler = this.#scheduler;
    const ticket = this.#ticket(Ticket, request);
    const granted = scheduler.admit(ticket, undefined, request);
    if (ticket.state === 'queued') request.onQueued();
    await granted;
    const starts: LoggedStart[] = [];
    return {
      start() {
        scheduler.start(ticket, starts);
        ticket.release();
      },
      release: () => ticket.release(),
      isStale: () => now() < this.#pausedUntil || this.#window.isOverdrawn(now()),
      setCost: (cost) => this.#chargeOf(starts[0]!).setCost(cost),
    };
  }

  #chargeOf(start: LoggedStart): Pick<SourceGrant, 'setCost'> {
    return {
      setCost: (cost) => {
        this.#window.setCost(start, cost, now());
        this.#scheduler.serve();
      },
    };
  }

  #ticket(Kind: typeof Ticket, options: WeightOptions | undefined): Ticket {
    const weight = weightOf(options);
    checkWeight(weight, this.#window.rate.limit);
    this.#weights.note(weight);
    return new Kind(weight, weight);
  }
}
