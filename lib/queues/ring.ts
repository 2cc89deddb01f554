import { isSame, type Store } from './store.js';

const INITIAL_SLOTS = 8;
/** Up to this size a ring never shrinks, so that filling and emptying a small queue allocates nothing. */
const KEPT_SLOTS = 1024;

/** First in, first out, in a circular array whose length is a power of two. */
export class Ring<T> implements Store<T, T, number> {
  size = 0;
  slots = new Array<T | undefined>(INITIAL_SLOTS);
  #head = 0;

  push(item: T): void {
    if (this.size === this.slots.length) this.#resize(this.size * 2);
    this.slots[this.#slot(this.size++)] = item;
  }

  shift(): T | undefined {
    if (this.size === 0) return undefined;
    const { slots } = this;
    const item = slots[this.#head];
    slots[this.#head] = undefined;
    this.#head = this.#slot(1);
    if (--this.size === slots.length / 4 && slots.length > KEPT_SLOTS) this.#resize(slots.length / 2);
    return item;
  }

  peek(): T | undefined {
    return this.slots[this.#head];
  }

  find(item: T): number | undefined {
    for (let index = 0; index < this.size; index++) {
      if (isSame(this.slots[this.#slot(index)], item)) return index;
    }
    return undefined;
  }

  delete(index: number): void {
    for (; index > 0; index--) this.slots[this.#slot(index)] = this.slots[this.#slot(index - 1)];
    this.shift();
  }

  clear(): void {
    this.size = 0;
    this.#resize(INITIAL_SLOTS);
  }

  toArray(): T[] {
    return this.#copy(this.size);
  }

  #slot(index: number): number {
    return (this.#head + index) & (this.slots.length - 1);
  }

  #copy(length: number): T[] {
    const copy = new Array<T>(length);
    for (let index = 0; index < this.size; index++) copy[index] = this.slots[this.#slot(index)]!;
    return copy;
  }

  #resize(length: number): void {
    this.slots = this.#copy(length);
    this.#head = 0;
  }
}
