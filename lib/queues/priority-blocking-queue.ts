import { badArgument, checkFunction } from '../core/check.js';
import { BaseQueue } from './base-queue.js';
import { Channel } from './channel.js';
import { Heap, type Ranked } from './heap.js';
import type { QueueOptions } from './types.js';

/** Constructor options of `PriorityBlockingQueue`. */
export interface PriorityQueueOptions<T> extends QueueOptions<T> {
  /** As for `Array.sort`: negative if `a` comes out before `b`. It must not change the queue. */
  compare?: ((a: T, b: T) => number) | undefined;
}

/** The group of values with which `<` orders `item`, if there is one. */
function kindOf(item: unknown): string | undefined {
  if (typeof item === 'string') return 'a string';
  if (typeof item === 'bigint' || (typeof item === 'number' && !isNaN(item))) return 'a number';
  // Unlike `instanceof`, this knows a Date from another realm.
  const isDate = Object.prototype.toString.call(item) === '[object Date]';
  return isDate && !isNaN(item as number) ? 'a Date' : undefined;
}

class PriorityStore<T> extends Heap<T, T> {
  prepare(item: T): Ranked<T, T> {
    return this.rank(item, item);
  }

  unshift(item: T): void {
    this.pushLeast(item, item);
  }
}

/** Orders by `<`, and refuses the items for which that means nothing. */
class NaturalStore<T> extends PriorityStore<T> {
  constructor() {
    super((a, b) => (a < b ? -1 : +(a > b)));
  }

  override prepare(item: T): Ranked<T, T> {
    if (kindOf(item)) return super.prepare(item);
    throw badArgument('item', 'a number, bigint, string or Date unless compare is given', item);
  }

  override push(entry: Ranked<T, T>): void {
    const kind = this.size > 0 && kindOf(this.peek());
    if (kind && kind !== kindOf(entry.item)) throw badArgument('item', `${kind} like the others`, entry.item);
    super.push(entry);
  }
}

function storeFor<T>(compare: PriorityQueueOptions<T>['compare']): PriorityStore<T> {
  if (compare === undefined) return new NaturalStore();
  checkFunction('compare', compare);
  return new PriorityStore((a, b) => {
    const order = compare(a, b);
    // `(a, b) => a > b` would scramble the order without a sign.
    if (typeof order !== 'number') throw badArgument('the result of compare', 'a number', order);
    return order;
  });
}

/**
 * Least first, and first in, first out among equals, at O(log n) an item. Without `compare` it takes
 * numbers and bigints, or strings, or Dates.
 *
 * If `compare` throws, the call that needed it fails with that error, and the contents are as before.
 *
 * @example
 * const jobs = new PriorityBlockingQueue<Job>({ compare: (a, b) => a.deadline - b.deadline });
 */
export class PriorityBlockingQueue<T> extends BaseQueue<T> {
  constructor(options?: PriorityQueueOptions<T>) {
    super(new Channel('PriorityBlockingQueue', storeFor(options?.compare), options));
  }
}
