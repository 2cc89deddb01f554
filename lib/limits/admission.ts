// All that lib/fetch sees of the scheduler. It gives its own rules at construction, and changes nothing afterwards.
import type { Identity } from '../core/identity.js';
import type { Pacer } from './key-queue.js';
import type { Policy } from './policy.js';
import { Scheduler, type SchedulerOptions } from './scheduler.js';
import type { Ticket } from './ticket.js';

export { checkCost, type Cost } from './cost.js';
export type { Pacer } from './key-queue.js';
export { type Policy, policyOf } from './policy.js';
export { Ticket } from './ticket.js';

/** A call is `admit`, then `start`, then the ticket's own `release`. Each member is described in scheduler.ts. */
export type Admission<P extends Pacer<Ticket>> = Readonly<
  Pick<
    Scheduler<P>,
    | 'admit'
    | 'start'
    | 'withPacer'
    | 'refresh'
    | 'active'
    | 'pending'
    | 'cancelWaiters'
    | 'addWatcher'
    | 'keepAliveUntil'
  >
>;

export function createAdmission<P extends Pacer<Ticket>>(
  identity: Identity,
  policy: Policy,
  options: SchedulerOptions<P>,
): Admission<P> {
  return new Scheduler(identity, policy, options);
}
