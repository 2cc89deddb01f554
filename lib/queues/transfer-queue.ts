import { checkWait } from '../core/check.js';
import type { WaitOptions } from '../core/types.js';
import { waitCancelled } from '../core/failures.js';
import { withdrawTogether } from '../core/waiter.js';
import { BaseQueue } from './base-queue.js';
import { Channel, ChannelLine } from './channel.js';
import { isSame } from './store.js';
import { type Parcel, Transfer, TransferStore } from './transfer-store.js';
import type { QueueOptions } from './types.js';

/**
 * A first in, first out queue whose producers choose, item by item, whether to wait for a consumer.
 * Transfers and puts share one order, and one capacity.
 *
 * @example
 * await log.put(line); // resolves when the queue has it
 * await log.transfer(lastLine); // resolves when a consumer has it
 */
export class TransferQueue<T> extends BaseQueue<T> {
  readonly #channel: Channel<T>;
  readonly #store: TransferStore<T>;
  readonly #senders: ChannelLine;

  constructor(options?: QueueOptions<T>) {
    const store = new TransferStore<T>();
    const channel = new Channel('TransferQueue', store, options);
    super(channel);
    this.#channel = channel;
    this.#store = store;
    this.#senders = new ChannelLine(channel, 'a consumer of');
    store.senders = this.#senders;
  }

  /** How many puts wait for room, and transfers for room or a consumer. */
  override get waitingProducers(): number {
    return super.waitingProducers + this.#senders.size;
  }

  /**
   * Adds `item`, and waits until a consumer has it. Rejects with `ClosedError` on `close`, and with
   * `CancellationError` on `clear` or `remove`.
   *
   * Cancellation: however it rejects, the item has been withdrawn, and nobody has received it.
   */
  transfer(item: T, options?: WaitOptions): Promise<void> {
    const channel = this.#channel;
    try {
      const parcel = channel.prepare(item) as Parcel<T>;
      checkWait(options, channel.producers.identity);
      if (this.tryTransfer(item)) return Promise.resolve();
      if (channel.isClosed) throw channel.closedError();
      const transfer = new Transfer(parcel, this.#store);
      // Parking it among the senders makes a timeout name the consumer, but first it needs room.
      const promise = this.#senders.park<void>(transfer, options);
      if (transfer.queue) channel.producers.add(transfer);
      channel.reconsider();
      return promise;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Hands `item` to a waiting consumer. If there is none it returns false, and adds nothing. */
  tryTransfer(item: T): boolean {
    const parcel = this.#channel.prepare(item);
    return this.#channel.consumers.peek() !== undefined && this.#channel.offer(parcel);
  }

  /** Removes the first occurrence of `item`. Its transfer rejects, also one that still waits for room. */
  override remove(item: T): boolean {
    const parcel =
      this.#store.find(item) ?? this.#transfers().find(({ payload }) => isSame(payload.item, item))?.payload;
    if (!parcel?.sender) return super.remove(item);
    parcel.sender.abort(waitCancelled(this.#senders.identity));
    return true;
  }

  /** Discards the items, and rejects every pending transfer. Waiting puts then fill the room. */
  override clear(): void {
    // No rule may run before the store is empty, or the puts that it let in would be discarded too.
    withdrawTogether(() => {
      for (const transfer of this.#transfers()) transfer.abort(waitCancelled(this.#senders.identity));
      super.clear();
    });
  }

  /** As on any queue. Pending transfers reject with `ClosedError` too, and their items are withdrawn. */
  override close(error?: unknown): void {
    super.close(error);
    this.#senders.failAll(this.#channel.closedError());
  }

  #transfers(): Transfer<T>[] {
    const producers = [...this.#senders.toArray(), ...this.#channel.producers.toArray()];
    return producers.filter((producer): producer is Transfer<T> => producer instanceof Transfer);
  }
}
