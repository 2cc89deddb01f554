import { Hold } from '../core/hold.js';
import type { Slots } from './slots.js';

/** The hold of a task submitted as `limit(fn, ...args)`. */
export class PlainCall extends Hold<number> {}

export function submit<T>(
  slots: Slots,
  fn: (...args: unknown[]) => T | PromiseLike<T>,
  args: unknown[],
): Promise<T> {
  const result = slots.run(new PlainCall(1), typeof fn === 'function' ? () => fn(...args) : fn, undefined);
  // The head fits only if the cap was raised in this tick. p-limit then starts one task for each new one.
  slots.admitHead();
  return result;
}
