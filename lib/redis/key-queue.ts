import { now } from '../core/clock.js';
import type { Identity } from '../core/identity.js';
import type { JointWaitPart } from '../core/joint-wait.js';
import { WaitQueue } from '../core/wait-queue.js';

/** A waiter that can ask Redis whether its turn has come. */
export interface Poller {
  check(): void;
}

/** This object's waiters for one Redis key. It grants nothing, because Redis decides who goes. */
export class KeyQueue extends WaitQueue<JointWaitPart<Poller>> {
  /** How many calls wait for this key or hold it. */
  users = 0;
  /** How many waiters Redis has told to wait. The others have had no answer yet, and may get in at once. */
  blocked = 0;
  /** The weight that this object's calls hold. */
  held = 0;
  private pollAt = Infinity;

  constructor(
    identity: Identity,
    readonly key: string,
    private readonly limit: number,
  ) {
    super(identity);
  }

  /** For diagnostics: another process may have the rest of the permits, and give them back. */
  get mayOpenOtherwise(): boolean {
    return this.limit > 1 && this.held < this.limit;
  }

  /** Whether one more blocked waiter would pass `maxWaiters`. */
  get isFull(): boolean {
    return this.blocked >= this.identity.maxWaiters;
  }

  /** Refuses only a call that is sure to be one too many. Any other is judged when Redis tells it to wait. */
  override refusal(): Error | undefined {
    const isOverfull = this.size >= this.identity.maxWaiters + this.limit;
    return isOverfull || (this.blocked > 0 && this.isFull) ? this.overload() : undefined;
  }

  /** The `OverloadError` for a queue that is full. */
  overload(): Error | undefined {
    return super.refusal(undefined);
  }

  /** Has the first waiter ask Redis no later than `time`. It asks for all, so a longer queue polls no more. */
  pollBy(time: number): void {
    if (this.size > 0 && time < this.pollAt) this.setPoll(time);
  }

  /** `poller` is asking now. Without this, a waiter for n keys would ask n times, once for each queue. */
  cancelPollOf(poller: Poller): void {
    if (this.head?.payload === poller) this.setPoll(Infinity);
  }

  override reconsider(): void {
    const { head } = this;
    if (!head) this.setPoll(Infinity);
    else if (this.pollAt < Infinity && now() >= this.pollAt) head.payload.check();
  }

  private setPoll(time: number): void {
    if (time === this.pollAt) return;
    this.pollAt = time;
    this.reconsiderAt(time);
  }
}
