// A bounded buffer on one Mutex and two Conditions. BlockingQueue is this, ready made.
import assert from 'node:assert/strict';
import { Mutex } from 'unpark';

class BoundedBuffer<T> {
  readonly #mutex = new Mutex();
  readonly #notFull = this.#mutex.newCondition();
  readonly #notEmpty = this.#mutex.newCondition();
  readonly #items: T[] = [];
  peak = 0;

  constructor(readonly capacity: number) {}

  put(item: T): Promise<void> {
    return this.#mutex.withLock(async (guard) => {
      await this.#notFull.waitFor(guard, () => this.#items.length < this.capacity);
      this.peak = Math.max(this.peak, this.#items.push(item));
      this.#notEmpty.signal();
    });
  }

  take(): Promise<T> {
    return this.#mutex.withLock(async (guard) => {
      await this.#notEmpty.waitFor(guard, () => this.#items.length > 0);
      this.#notFull.signal();
      return this.#items.shift()!;
    });
  }
}

const buffer = new BoundedBuffer<number>(3);
const sent = Array.from({ length: 100 }, (_, index) => index);
const received: number[] = [];

async function consume(count: number): Promise<void> {
  while (count--) received.push(await buffer.take());
}

await Promise.all([consume(50), consume(50), ...sent.map((item) => buffer.put(item))]);

console.log(`${received.length} items passed through, at most ${buffer.peak} at a time`);
assert.deepEqual(
  received.toSorted((a, b) => a - b),
  sent,
);
assert.equal(buffer.peak, buffer.capacity);
