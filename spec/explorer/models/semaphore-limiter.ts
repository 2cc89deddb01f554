import type { Ticket } from './gate.js';
import { LimiterModel } from './limits.js';
import type { Wait } from './model.js';

/**
 * A limiter whose only limit is a semaphore. A permit is set aside for a task at once, and the task hears of it in a
 * promise job. Until then it is pending, so an abort, a pause or `cancelWaiters` still takes the permit away.
 */
export class SemaphoreLimiterModel extends LimiterModel {
  private offered: Wait<Ticket<number>>[] = [];
  private isStopped = false;

  override pause(): void {
    this.isStopped = true;
    this.offered = [];
  }

  override resume(): void {
    this.isStopped = false;
    this.serve();
  }

  override serve(): void {
    this.offered = this.offered.filter(({ isPending }) => isPending);
    for (const wait of this.line) {
      if (this.offered.includes(wait)) continue;
      const taken = [...this.holders, ...[...this.offered, wait].map(({ claim }) => claim)];
      if (this.isStopped || taken.reduce((sum, { claim }) => sum + claim, 0) > this.concurrency) break;
      this.offered.push(wait);
      this.world.hasJobs = true;
      queueMicrotask(() => {
        if (wait.isPending && this.offered.includes(wait)) this.admit(wait);
      });
    }
  }
}
