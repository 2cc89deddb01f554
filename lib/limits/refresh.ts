// `refresh`: gives keys new limits from the `perKey` function, and makes their waiting tickets follow them.
import { now } from '../core/clock.js';
import { withdrawTogether } from '../core/waiter.js';
import type { Capacity } from './capacity.js';
import type { KeyQueue } from './key-queue.js';
import type { Policy } from './policy.js';
import { areSameSources } from './source.js';
import type { SourceLine } from './source-line.js';
import type { Ticket } from './ticket.js';

/** The caller must then place the keys again, and run the grant loop. */
export function refreshKeys(
  keys: KeyQueue<Ticket>[],
  policy: Policy,
  capacity: Capacity,
  asking: SourceLine,
): void {
  // Every key is asked before any is changed, so that nothing changes if the function throws.
  const changes = new Map(keys.map((key) => [key, { from: key.limits, to: policy.limitsFor(key.name) }]));
  const time = now();
  for (const [key, { to }] of changes) key.setRates(key.rates.changeTo(to, time));

  const tickets = [
    ...asking.toArray().filter(({ key }) => changes.has(key)),
    ...keys.flatMap((key) => key.toArray()),
  ];
  withdrawTogether(() => {
    for (const ticket of tickets) {
      // A user's source hears that its call was aborted, and may abort other tickets.
      if (ticket.queue === undefined) continue;
      const { from, to } = changes.get(ticket.key)!;
      try {
        capacity.checkFits(ticket);
      } catch (error) {
        ticket.abort(error);
        continue;
      }
      if (!areSameSources(from.sources, to.sources)) asking.restart(ticket);
    }
  });
}
