import type { Identity } from '../core/identity.js';
import { IdleWatch } from '../core/idle.js';
import type { WaitOptions } from '../core/types.js';

/** A call is a claim while it waits, and a lease while it holds. Then it waits for Redis to confirm its release. */
type Stage = 'claim' | 'lease' | 'release';

/**
 * Counts the stages of one primitive's calls, for `whenIdle`. Each stage of a call begins before the previous one
 * ends, so the count is never 0 in the middle of a call.
 */
export class Activity {
  private count = 0;
  private releases = 0;
  private readonly watch: IdleWatch;

  constructor(identity: Identity) {
    this.watch = new IdleWatch(identity, () => this.count === 0);
  }

  /** How many calls wait or hold. */
  get openCalls(): number {
    return this.count - this.releases;
  }

  begin(stage: Stage): void {
    this.count++;
    if (stage === 'release') this.releases++;
  }

  end(stage: Stage): void {
    this.count--;
    if (stage === 'release') this.releases--;
    if (this.count === 0) this.watch.reconsider();
  }

  whenIdle(options: WaitOptions | undefined): Promise<void> {
    return this.watch.wait(options);
  }
}
