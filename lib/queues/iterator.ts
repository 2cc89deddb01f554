// Not an async generator, whose `return()` would wait behind a pending `next()`, and lose its item.
import { checkOptions, checkWait } from '../core/check.js';
import type { WaitOptions } from '../core/types.js';
import { Waiter, withdrawTogether } from '../core/waiter.js';
import type { Channel, ChannelWaiter } from './channel.js';

function done(): IteratorReturnResult<undefined> {
  return { value: undefined, done: true };
}

/** A pending `next()`. It is in its iterator's `pending` until it has settled. */
class Step<T> extends Waiter<Channel<T>> implements ChannelWaiter {
  readonly #pending: Set<Step<T>>;

  constructor(channel: Channel<T>, pending: Set<Step<T>>) {
    super(channel);
    this.#pending = pending;
  }

  override grant(value: T): void {
    super.grant({ value, done: false });
  }

  override disarm(): void {
    this.#pending.delete(this);
    super.disarm();
  }

  dismiss(): void {
    const { failure } = this.payload;
    if (failure === undefined) super.grant(done());
    else this.abort(failure);
  }
}

export function iterate<T>(
  channel: Channel<T>,
  options: Pick<WaitOptions, 'signal'> | undefined,
): AsyncIterableIterator<T> {
  checkOptions(options);
  const signalOnly = options && { signal: options.signal };
  const pending = new Set<Step<T>>();
  let hasReturned = false;
  return {
    next() {
      if (hasReturned) return Promise.resolve(done());
      try {
        checkWait(signalOnly, channel.consumers.identity);
        const value = channel.poll();
        if (value !== undefined) return Promise.resolve({ value, done: false });
        if (channel.isExhausted && channel.failure === undefined) return Promise.resolve(done());
        const step = new Step(channel, pending);
        const promise = channel.parkConsumer<IteratorResult<T>>(step, signalOnly);
        if (step.queue) pending.add(step);
        return promise;
      } catch (error) {
        return Promise.reject(error);
      }
    },
    return(value: unknown) {
      hasReturned = true;
      withdrawTogether(() => pending.forEach((step) => step.withdraw(done())));
      return Promise.resolve({ value, done: true });
    },
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
