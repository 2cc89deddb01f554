import type { Identity } from './identity.js';
import type { WaitOptions } from './types.js';
import { refuse, type WaitQueue } from './wait-queue.js';
import { Waiter } from './waiter.js';

/** A joint wait's place in one queue. Granting or failing it settles the whole wait. */
export class JointWaitPart<P = unknown, J extends JointWait = JointWait> extends Waiter<P> {
  constructor(
    payload: P,
    readonly joint: J,
  ) {
    super(payload);
  }

  override grant(value?: unknown): void {
    this.joint.grant(value);
  }

  override fail(error: unknown): void {
    this.joint.fail(error);
  }
}

/** One wait, with one promise, signal and timeout, that has a part in several queues: select, lockAll. */
export class JointWait<P = unknown> extends Waiter<P> {
  readonly parts: JointWaitPart[] = [];

  /** As `WaitQueue.park`, for every part at once. If one queue refuses, none is joined. */
  park<R>(
    identity: Identity,
    places: readonly (readonly [queue: WaitQueue, part: JointWaitPart])[],
    options: WaitOptions | undefined,
    priority: number = 0,
  ): Promise<R> {
    const promise = this.begin<R>(identity, options, priority);
    for (const [queue] of places) {
      const refusal = queue.refusal(options);
      if (refusal) {
        refuse(this, queue.identity, refusal);
        return promise;
      }
    }
    for (const [queue, part] of places) {
      // Sharing the watch gives each queue the priority, and lets its `peek` see an abort.
      part.watch = this.watch;
      this.parts.push(part);
      queue.add(part);
    }
    return promise;
  }

  override grant(value?: unknown): void {
    this.withdraw(value);
  }

  override leave(): void {
    for (const part of this.parts) part.leave();
  }
}
