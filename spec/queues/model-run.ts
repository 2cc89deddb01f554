// Applies one list of steps to real queues and to the list model, and compares them after each.
import { deepStrictEqual as same } from 'node:assert';
import { jest } from '@jest/globals';
import * as lib from '../../lib/queues/index.js';
import { flush, listenerCount } from '../support/async.js';
import { abortingAfter } from './support.js';
import { type Call, type Kind, Model, type Offer } from './list-model.js';

export const waits = ['put', 'take', 'transfer', 'batch', 'next', 'select'] as const;
export const actions = [
  ...['offer', 'poll', 'drain', 'tryTransfer', 'trySelect', 'remove', 'clear', 'return'],
  ...['close', 'fail', 'abort', 'abortDuringPut', 'abortDuringTake', 'tick', 'flush'],
] as const;

export interface Step {
  op: (typeof waits)[number] | (typeof actions)[number];
  queue: number;
  /** A rank, delay, limit or the like, as the step needs. */
  size: number;
  linger: number;
  signal: number | undefined;
  timeout: number | undefined;
  clauses: { queue: number; puts: boolean }[];
}

/** Time moves a tick at once. Each timer gets an offset of its own in its tick, so no two are tied. */
const TICK = 2 ** 16;

/** Values from the test's realm and from Node's have different prototypes. */
const expectSame = (actual: unknown, expected: unknown) =>
  same(JSON.stringify(actual), JSON.stringify(expected));

export async function runAgainstModel(shapes: { kind: Kind; capacity: number }[], steps: Step[]) {
  shapes = shapes.map(({ kind, capacity }) => ({ kind, capacity: kind === 'synchronous' ? 0 : capacity }));
  const model = new Model(shapes);
  const ranks: number[] = [];
  const queues = shapes.map(({ kind, capacity }): any => {
    if (kind === 'synchronous') return new lib.SynchronousQueue();
    const compare = (a: number, b: number) => ranks[a]! - ranks[b]!;
    if (kind === 'priority') return new lib.PriorityBlockingQueue({ capacity, compare });
    const Queue = { blocking: lib.BlockingQueue, transfer: lib.TransferQueue, delay: lib.DelayQueue }[kind];
    return new Queue({ capacity });
  });
  let duringAbort = () => {};
  const controllers = [0, 1, 2].map(() => abortingAfter(() => duringAbort()));
  const iterators = queues.map((queue) => queue.values());
  const calls: { call: Call; actual?: unknown }[] = [];
  const failure = (error: any) => ({ error: error.name ?? error });

  function itemFor(index: number, size: number) {
    const delay = size && (size - 1) * TICK + 100 + index;
    const rank = shapes[index]!.kind === 'delay' ? model.time + delay : -size;
    return { item: { id: ranks.push(rank) - 1, rank }, delay };
  }

  function clausesOf(step: Step) {
    const offers: Offer[] = [];
    const clauses = step.clauses.map(({ queue, puts }) => {
      const index = queue % queues.length;
      const put = puts ? itemFor(index, step.size) : undefined;
      offers.push({ queue: model.queues[index]!, item: put?.item });
      return put ? queues[index].onPut(put.item.id, { delay: put.delay }) : queues[index].onTake();
    });
    return { offers, clauses: { ...clauses } as object };
  }

  /** Starts the real call, and returns the model's, which is yet to start. */
  function begin(type: Call['type'], step: Step, serial: number): Call {
    const index = step.queue % queues.length;
    const queue = queues[index];
    const timeout = step.timeout && (step.timeout - 1) * TICK + serial + 1;
    const options = { timeout, signal: controllers[step.signal ?? -1]?.signal };
    const offers: Offer[] = [{ queue: model.queues[index]! }];
    const call: Call = { type, offers, signal: step.signal, deadline: model.time + (timeout ?? Infinity) };
    let promise: Promise<unknown>;
    if (type === 'put' || type === 'transfer') {
      const { item, delay } = itemFor(index, step.size);
      offers[0]!.item = item;
      if (!queue.transfer) call.type = 'put';
      promise = queue[call.type](item.id, { ...options, delay });
    } else if (type === 'batch') {
      const linger = step.linger && (step.linger - 1) * TICK + 128 * (serial + 1);
      call.batch = { max: step.size + 1, linger, ids: [] };
      promise = queue.takeBatch(step.size + 1, { ...options, linger });
    } else if (type === 'next') {
      Object.assign(call, { signal: undefined, deadline: Infinity });
      promise = iterators[index].next();
    } else if (type === 'select') {
      const { offers, clauses } = clausesOf(step);
      call.offers = offers;
      promise = lib.select(clauses, { ...options, biased: true });
    } else promise = queue.take(options);
    const record: (typeof calls)[number] = { call };
    calls.push(record);
    promise.then(
      (value) => (record.actual = { value }),
      (error) => (record.actual = failure(error)),
    );
    return call;
  }

  function apply(step: Step, serial: number): unknown {
    const index = step.queue % queues.length;
    const [queue, modelled] = [queues[index], model.queues[index]!];
    switch (step.op) {
      case 'offer':
      case 'tryTransfer': {
        const { item, delay } = itemFor(index, step.size);
        const op = queue.transfer ? step.op : 'offer';
        const mayOffer = op === 'offer' || model.line(modelled, false).length > 0;
        return same(queue[op](item.id, { delay }), mayOffer && model.offer(modelled, item));
      }
      case 'poll':
        return same(queue.poll(), model.drain(modelled, 1)[0]);
      case 'drain':
        return expectSame(queue.drain(step.size), model.drain(modelled, step.size));
      case 'trySelect': {
        const { offers, clauses } = clausesOf(step);
        const expected = model.attempt({ type: 'select', offers, deadline: Infinity });
        let actual;
        try {
          const value = lib.trySelect(clauses, { biased: true });
          actual = value && { value };
        } catch (error) {
          actual = failure(error);
        }
        return expectSame(actual, expected);
      }
      case 'remove': {
        const target = ranks.length - 1 - step.size;
        return same(
          queue.remove(target),
          model.discard(modelled, (id) => id === target),
        );
      }
      case 'clear':
        queue.clear();
        return model.discard(modelled, () => true);
      case 'return':
        iterators[index].return();
        iterators[index] = queue.values();
        for (const { call } of model.line(modelled, false)) {
          if (call.type === 'next') model.end(call, { value: { done: true } });
        }
        return;
      case 'close':
      case 'fail':
        queue.close(step.op === 'fail' ? 'broke' : undefined);
        return model.close(modelled, step.op === 'fail' ? 'broke' : 'ClosedError');
      case 'abort':
      case 'abortDuringPut':
      case 'abortDuringTake': {
        // A call made from an earlier listener must turn out as if it had come after the abort.
        let call: Call | undefined;
        const plain = { ...step, signal: undefined, timeout: undefined };
        duringAbort = () => {
          if (step.op !== 'abort') call = begin(step.op === 'abortDuringPut' ? 'put' : 'take', plain, serial);
        };
        controllers[step.signal ?? 0]!.abort('stop');
        model.abort(step.signal ?? 0);
        return call && model.start(call);
      }
      case 'tick':
        jest.advanceTimersByTime(TICK);
        return model.advanceTo(model.time + TICK);
      case 'flush':
        return;
      default:
        return model.start(begin(step.op, step, serial));
    }
  }

  function compareState() {
    model.queues.forEach((modelled, index) => {
      const queue = queues[index];
      const senders = modelled.stored.filter((item) => item.transfer).length;
      expectSame(
        [queue.toArray(), queue.size, queue.peek(), queue.waitingConsumers, queue.waitingProducers],
        [
          modelled.stored.map((item) => item.id),
          modelled.stored.length,
          modelled.stored[0]?.id,
          model.line(modelled, false).length,
          model.line(modelled, true).length + senders,
        ],
      );
    });
  }

  async function compareOutcomes() {
    await flush(4);
    expectSame(
      calls.map(({ actual }) => actual),
      calls.map(({ call }) => call.outcome),
    );
  }

  // Promise jobs run only at a `flush`, so the steps between two of them share a tick.
  for (const [serial, step] of steps.entries()) {
    apply(step, serial);
    compareState();
    if (step.op === 'flush') await compareOutcomes();
  }
  for (const op of ['close', 'tick', 'tick', 'tick'] as const) {
    queues.forEach((_, queue) => apply({ op, queue } as Step, 0));
  }
  compareState();
  await compareOutcomes();
  const listeners = controllers.map(({ signal }) => listenerCount(signal));
  expectSame([model.calls.length, jest.getTimerCount(), listeners], [0, 0, [1, 1, 1]]);
}
