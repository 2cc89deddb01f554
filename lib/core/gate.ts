import { checkNumber, checkWait } from './check.js';
import type { GateWaiter, Hold, HoldOwner } from './hold.js';
import type { Identity } from './identity.js';
import { IdleWatch } from './idle.js';
import { checkSection, runSection } from './section.js';
import { tracer } from './trace.js';
import type { HoldOptions, PriorityOptions, WaitOptions } from './types.js';
import { WaitQueue } from './wait-queue.js';

/** The checked `priority` option, or its default. */
export function priorityOf(options: PriorityOptions | undefined): number {
  return options?.priority === undefined ? 0 : checkNumber('priority', options.priority);
}

/** A wait queue in front of something that is taken and given back. `P` is what a waiter asks for. */
export abstract class Gate<P> extends WaitQueue<GateWaiter<P>> implements HoldOwner {
  /** Takes `claim` if the state allows it, whoever is waiting. */
  protected abstract tryTake(claim: P): boolean;

  protected abstract giveBack(claim: P): void;

  /** Whether this is one FIFO line, which ignores the `priority` option. */
  declare protected readonly ignoresPriority?: boolean;

  override reconsider(): void {
    while (this.size > 0) {
      const head = this.peek();
      if (head === undefined || !this.tryTake(head.payload)) return;
      head.enter(this);
    }
  }

  /** Resolves with `hold` once its payload has been taken. Checks `options`, and never throws. */
  acquire<H extends Hold<P>>(hold: H, options: (WaitOptions & PriorityOptions) | undefined): Promise<H> {
    let priority = 0;
    if (options !== undefined) {
      try {
        if (!this.ignoresPriority) priority = priorityOf(options);
        checkWait(options, this.identity);
      } catch (error) {
        return Promise.reject(error);
      }
      hold.follow(options.signal);
    }
    return this.wouldLead(priority) && this.tryTake(hold.payload)
      ? Promise.resolve(hold.bind(this))
      : this.park(hold, options, priority);
  }

  tryAcquire<H extends Hold<P>>(hold: H): H | undefined {
    return this.size === 0 && this.tryTake(hold.payload) ? hold.bind(this) : undefined;
  }

  /** The callback form: acquires, runs `fn`, releases. Checks `fn` and `options`, and never throws. */
  run<H extends Hold<P>, T>(
    hold: H,
    fn: (hold: H) => T | PromiseLike<T>,
    options: (HoldOptions & PriorityOptions) | undefined,
  ): Promise<T> {
    try {
      checkSection(fn, options);
    } catch (error) {
      return Promise.reject(error);
    }
    return runSection(this.acquire(hold, options), fn, this.identity, options?.holdTimeout, hold);
  }

  release(hold: Hold<P>): void {
    tracer?.released(hold, this);
    this.giveBack(hold.payload);
    this.reconsider();
  }
}

/** A gate over a count. A waiter asks for a weight; a mutex is the case of one permit. */
export class Permits extends Gate<number> {
  #holders = 0;
  #idleWatch: IdleWatch | undefined;

  constructor(
    identity: Identity,
    public available: number,
  ) {
    super(identity);
  }

  /** Resolves when there is no holder and no waiter. */
  whenIdle(options: WaitOptions | undefined): Promise<void> {
    this.#idleWatch ??= new IdleWatch(this.identity, () => this.#holders === 0 && this.size === 0);
    return this.#idleWatch.wait(options);
  }

  override reconsider(): void {
    super.reconsider();
    this.#idleWatch?.reconsider();
  }

  protected tryTake(weight: number): boolean {
    if (this.available < weight) return false;
    this.available -= weight;
    this.#holders++;
    return true;
  }

  protected giveBack(weight: number): void {
    this.available += weight;
    this.#holders--;
  }
}
