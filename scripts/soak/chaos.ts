import { getEventListeners } from 'node:events';
import { setImmediate as nextTurn, setTimeout as delay } from 'node:timers/promises';
import { BrokenBarrierError, TimeoutError, type WaitOptions } from 'unpark';

export const GAVE_UP = Symbol('gave up');
const ABORTED = new Error('aborted by the soak test');
const HOUR = 3_600_000;

/** Makes the random choices of a run, and keeps the count of every wait. */
export class Chaos {
  readonly counts = { started: 0, succeeded: 0, aborted: 0, timedOut: 0, broken: 0, delivered: 0 };
  /** Never aborts, like a server's shutdown signal, so whatever stays attached to it shows in the heap. */
  private readonly lifelong = new AbortController();
  private shared = new AbortController();
  private signals: AbortSignal[] = [];

  constructor(private seed: number) {}

  get unsettled(): number {
    const { started, succeeded, aborted, timedOut, broken } = this.counts;
    return started - succeeded - aborted - timedOut - broken;
  }

  /** A whole number from 0 to `bound - 1`. */
  below(bound: number): number {
    this.seed = (this.seed * 48271) % 2147483647;
    return Math.floor((this.seed / 2147483647) * bound);
  }

  /** Stands for work. Now and then it lets the loop turn, or takes long enough for timeouts to pass. */
  work(): Promise<void> | undefined {
    const roll = this.below(2000);
    return roll === 0 ? delay(2) : roll < 20 ? nextTurn() : undefined;
  }

  /** One operation: a wait with random options. It may fail only in a way that those options allow. */
  async attempt<T>(wait: (options: WaitOptions | undefined) => Promise<T>): Promise<T | typeof GAVE_UP> {
    const options = this.options();
    this.counts.started++;
    try {
      const value = await wait(options);
      this.counts.succeeded++;
      return value;
    } catch (error) {
      if (error === ABORTED && options?.signal?.aborted) this.counts.aborted++;
      else if (error instanceof TimeoutError && (options?.timeout ?? HOUR) < HOUR) this.counts.timedOut++;
      else if (error instanceof BrokenBarrierError) this.counts.broken++;
      else throw error;
      return GAVE_UP;
    }
  }

  /** The listeners on all the signals given out since the last call. */
  takeListenerCount(): number {
    const signals = [...this.signals, this.shared.signal, this.lifelong.signal];
    this.signals = [];
    return signals.reduce((sum, signal) => sum + getEventListeners(signal, 'abort').length, 0);
  }

  /** Most waits cannot end by themselves, so that a lost wake-up hangs and no timeout hides it. */
  private options(): WaitOptions | undefined {
    const roll = this.below(100);
    if (roll < 55) return undefined;
    if (roll < 65) return { signal: this.lifelong.signal };
    if (roll < 70) return { signal: this.lifelong.signal, timeout: HOUR };
    if (roll < 80) return { timeout: this.below(3) };
    if (roll < 93) return { signal: this.shared.signal };
    if (roll < 97) return { signal: this.shared.signal, timeout: 1 };
    // This wait gets a signal of its own, or the shared one that is about to abort many others.
    const doomed = roll < 99 ? new AbortController() : this.shared;
    if (doomed === this.shared) this.shared = new AbortController();
    this.signals.push(doomed.signal);
    void this.abortSoon(doomed);
    return { signal: doomed.signal };
  }

  private async abortSoon(controller: AbortController): Promise<void> {
    for (let jobs = this.below(12); jobs > 0; jobs--) await undefined;
    controller.abort(ABORTED);
  }
}
