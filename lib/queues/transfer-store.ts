import { append, type Linked, type List, unlink } from '../core/list.js';
import { Waiter } from '../core/waiter.js';
import type { ChannelLine } from './channel.js';
import { isSame, type Store } from './store.js';

export interface Parcel<T> extends Linked<Parcel<T>> {
  readonly item: T;
  /** Who waits for its receipt. A plain put has nobody. */
  sender: Transfer<T> | undefined;
}

/** A producer that waits for room like any other, and then for a consumer. */
export class Transfer<T> extends Waiter<Parcel<T>> {
  readonly #store: TransferStore<T>;

  constructor(parcel: Parcel<T>, store: TransferStore<T>) {
    super(parcel);
    parcel.sender = this;
    this.#store = store;
  }

  override fail(error: unknown): void {
    if (this.queue === this.#store.senders) this.#store.delete(this.payload);
    super.fail(error);
  }
}

/** First in, first out, in a linked list, from which a failed transfer takes its item back in O(1). */
export class TransferStore<T> implements Store<T, Parcel<T>, Parcel<T>>, List<Parcel<T>> {
  first: Parcel<T> | undefined = undefined;
  last: Parcel<T> | undefined = undefined;
  size = 0;
  /** The transfers whose items are stored, in the same order. Set as soon as the channel exists. */
  senders: ChannelLine | undefined = undefined;

  prepare(item: T): Parcel<T> {
    return { item, sender: undefined, previous: undefined, next: undefined };
  }

  push(parcel: Parcel<T>): void {
    append(this, parcel);
    this.size++;
    if (parcel.sender) this.senders!.add(parcel.sender);
  }

  shift(): T | undefined {
    // A transfer whose signal has aborted takes its item back here.
    this.senders!.peek();
    const parcel = this.first;
    if (parcel === undefined) return undefined;
    this.delete(parcel);
    parcel.sender?.grant();
    return parcel.item;
  }

  peek(): T | undefined {
    return this.first?.item;
  }

  find(item: T): Parcel<T> | undefined {
    let parcel = this.first;
    while (parcel && !isSame(parcel.item, item)) parcel = parcel.next;
    return parcel;
  }

  delete(parcel: Parcel<T>): void {
    unlink(this, parcel);
    this.size--;
  }

  clear(): void {
    this.first = undefined;
    this.last = undefined;
    this.size = 0;
  }

  toArray(): T[] {
    const items: T[] = [];
    for (let parcel = this.first; parcel; parcel = parcel.next) items.push(parcel.item);
    return items;
  }
}
