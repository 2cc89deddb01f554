import { BaseQueue } from './base-queue.js';
import { Channel } from './channel.js';
import { Ring } from './ring.js';
import type { QueueOptions } from './types.js';

/**
 * First in, first out. It is unbounded by default: give it a `capacity` to hold back producers that
 * outrun their consumers. Memory taken by a burst is given back as the queue empties.
 *
 * @example
 * const jobs = new BlockingQueue<Job>({ capacity: 100 });
 * await jobs.put(job);
 * for await (const job of jobs) await run(job);
 */
export class BlockingQueue<T> extends BaseQueue<T> {
  constructor(options?: QueueOptions<T>) {
    super(new Channel('BlockingQueue', new Ring<T>(), options));
  }
}
