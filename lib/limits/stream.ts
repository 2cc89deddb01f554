// Two loops share the state of a stream: `feed` reads the source and submits calls, and `deliver` hands
// out the results. Each sleeps until the state changes, and then looks again.
import { subscribe, unsubscribe } from '../core/abort.js';
import { badArgument, checkFlag, checkFunction, checkOptions, checkWait } from '../core/check.js';
import { ConditionVariable } from '../core/condition-variable.js';
import { CancellationError } from '../core/errors.js';
import { fromHere } from '../core/trace.js';
import type { TaskContext, TaskRunner } from './task.js';
import { Ticket } from './ticket.js';
import type { StreamOptions } from './types.js';

/** How many calls a stream runs at once under a cap of `Infinity`, since its read-ahead must be bounded. */
const UNCAPPED_WIDTH = 1024;

/** `Limiter.stream`. */
export function streamThrough<Item, T>(
  runner: TaskRunner,
  source: Iterable<Item> | AsyncIterable<Item>,
  fn: (item: Item, call: TaskContext & { index: number }) => T | PromiseLike<T>,
  options: StreamOptions | undefined,
): AsyncIterableIterator<T> {
  const { scheduler } = runner;
  const either = source as Partial<Iterable<Item> & AsyncIterable<Item>> | undefined;
  const open: (() => Iterator<Item> | AsyncIterator<Item>) | undefined =
    either?.[Symbol.asyncIterator] ?? either?.[Symbol.iterator];
  if (!open) throw badArgument('source', 'iterable', source);
  checkFunction('fn', fn);
  checkOptions(options);
  const { ordered = true, signal } = options ?? {};
  checkFlag('ordered', ordered);
  if (!signal?.aborted) checkWait({ signal });

  /** For diagnostics, since none of the user's code is on the stack when a call is submitted. */
  const asCaller = fromHere();
  /** Finished results, by their place in the output. */
  const results = new Map<number, T>();
  const calls = new Set<Ticket>();
  /** The cap of the calls without a key. If a function gives it, it is known only after the first call. */
  let keyCap = scheduler.policy.perKey?.concurrency ?? Infinity;
  let submitted = 0;
  let finished = 0;
  let delivered = 0;
  /** Set while the source is open. */
  let iterator: Iterator<Item> | AsyncIterator<Item> | undefined;
  let reading = false;
  let closing: Promise<unknown> | undefined;
  let stopped: { reason: unknown } | undefined;
  /** Comes out after the results of all that was read. */
  let sourceFailure: { error: unknown } | undefined;
  let left = false;

  const change = new ConditionVariable();

  function stop(reason: unknown): void {
    if (stopped) return;
    stopped = { reason };
    // A call that is granted because the one ahead of it withdrew sees `stopped`, and does not start.
    for (const call of calls) {
      if (call.queue) call.abort(reason);
      else call.interrupt(reason);
    }
    closing = close(iterator);
    closing.catch(() => {});
    change.notifyAll();
  }

  async function close(opened: typeof iterator): Promise<unknown> {
    // The source itself may have aborted the signal, and a running generator refuses `return`.
    if (reading) await Promise.resolve();
    return opened?.return?.();
  }

  function leave(): void {
    left = true;
    stop(new CancellationError(`Left a stream of ${scheduler.identity.label}`));
  }

  function hasRoom(): boolean {
    const { maxWaiters } = scheduler.identity;
    const cap = Math.min(scheduler.capacity.concurrency, keyCap);
    const width = cap < Infinity ? cap : UNCAPPED_WIDTH;
    // Under a rate its calls can fill the line, and it then waits for them in place of being refused.
    if (maxWaiters > 0 && calls.size > 0 && scheduler.waitersOf(undefined) >= maxWaiters) return false;
    // One call more than can run waits in line, so that a raised cap starts it and wakes the feed.
    return calls.size < width + Math.min(maxWaiters, 1) && submitted - delivered < 2 * width;
  }

  function submit(item: Item): void {
    const index = submitted++;
    const call = new Ticket(1, undefined);
    const forget = (): void => {
      calls.delete(call);
      change.notifyAll();
    };
    const work = async (context: TaskContext): Promise<void> => {
      change.notifyAll();
      try {
        const result = stopped ? undefined : await fn(item, Object.assign(context, { index }));
        if (!stopped) results.set(ordered ? index : finished++, result as T);
      } catch (error) {
        // While the slot is still held, or it would go to a call that must not start.
        stop(error);
      }
    };
    calls.add(call);
    const fail = (error: unknown): void => {
      stop(error);
      forget();
    };
    try {
      asCaller(() => runner.runWithSignal(call, work, undefined)).then(forget, fail);
      keyCap = call.key.limits.concurrency;
    } catch (error) {
      fail(error);
    }
  }

  async function feed(): Promise<void> {
    await change.wait();
    try {
      while (iterator && !stopped) {
        if (!hasRoom()) {
          await change.wait();
          continue;
        }
        reading = true;
        const step = await iterator.next();
        reading = false;
        if (step.done) iterator = undefined;
        else if (!stopped) submit(step.value);
      }
    } catch (error) {
      // A source that has thrown is closed already.
      iterator = undefined;
      sourceFailure = { error };
    }
    change.notifyAll();
  }

  async function* deliver(): AsyncGenerator<T, void> {
    checkWait({ signal });
    iterator = open!.call(source);
    const subscriber = { abort: stop };
    if (signal) subscribe(signal, subscriber);
    change.notifyAll();
    try {
      while (!left) {
        if (results.has(delivered) && !signal?.aborted) {
          const result = results.get(delivered) as T;
          results.delete(delivered++);
          change.notifyAll();
          yield result;
        } else if (stopped) throw stopped.reason;
        else if (iterator || calls.size) await change.wait();
        else if (sourceFailure) throw sourceFailure.error;
        else return;
      }
    } finally {
      const failed = stopped && !left;
      if (signal) unsubscribe(signal, subscriber);
      leave();
      while (calls.size) await change.wait();
      // A generator answers `return` only after its pending `next`, which may be never.
      // As in `for await`, an error in closing the source does not hide an earlier one.
      if (!reading) await (failed ? closing?.catch(() => {}) : closing);
    }
  }

  // Started here, so that every call runs in the async context of the caller of `stream`.
  void feed();
  const output = deliver();
  // A generator would keep these behind a pending `next`, which may be waiting for a silent source.
  for (const method of ['return', 'throw'] as const) {
    const end = output[method].bind(output);
    output[method] = (value: never) => {
      leave();
      return end(value);
    };
  }
  return output;
}
