import type { Identity } from '../core/identity.js';
import { IdleWatch } from '../core/idle.js';
import type { WaitOptions } from '../core/types.js';

/**
 * Counts the claims, leases and releases of one primitive, for `whenIdle`. Each stage of a call begins before the
 * previous one ends, so the count is never 0 in the middle of a call.
 */
export class Activity {
  private count = 0;
  private readonly watch: IdleWatch;

  constructor(identity: Identity) {
    this.watch = new IdleWatch(identity, () => this.count === 0);
  }

  begin(): void {
    this.count++;
  }

  end(): void {
    this.count--;
    if (this.count === 0) this.watch.reconsider();
  }

  whenIdle(options: WaitOptions | undefined): Promise<void> {
    return this.watch.wait(options);
  }
}
