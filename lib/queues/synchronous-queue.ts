import type { NameOptions } from '../core/types.js';
import { BaseQueue } from './base-queue.js';
import { Channel } from './channel.js';
import { Ring } from './ring.js';

/**
 * A rendezvous: `put` resolves when a consumer has the item. It holds nothing and always looks empty.
 * `offer` succeeds only if a consumer is waiting, and `poll` and `drain` take from waiting producers.
 */
export class SynchronousQueue<T> extends BaseQueue<T> {
  constructor(options?: NameOptions) {
    super(new Channel('SynchronousQueue', new Ring<T>(), options, 0));
  }
}
