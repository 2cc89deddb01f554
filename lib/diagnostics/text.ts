import type { CallSnapshot, PrimitiveSnapshot } from './snapshot.js';
import { placeOf, printable, purposeOf, titleOf } from './wording.js';

const MOST_LISTED = 20;

function listCalls(calls: CallSnapshot[], verb: string): string[] {
  const lines = calls.slice(0, MOST_LISTED).map(({ id, inside, age, site, mode }) => {
    const task = inside === undefined ? '' : `, inside #${inside}`;
    return `  #${id} has ${verb}${purposeOf(mode)} for ${Math.round(age)} ms${task}, ${placeOf(site)}`;
  });
  if (calls.length > MOST_LISTED) lines.push(`  and ${calls.length - MOST_LISTED} more have ${verb}`);
  return lines;
}

export function textOf(primitives: readonly PrimitiveSnapshot[]): string {
  if (!primitives.length) return 'Nothing is held or waited for.';
  return primitives
    .flatMap(({ label, key, holders, waiters }) => [
      `${titleOf(label, key)}: ${holders.length} holding, ${waiters.length} waiting`,
      ...listCalls(holders, 'held'),
      ...listCalls(waiters, 'waited'),
    ])
    .map(printable)
    .join('\n');
}
