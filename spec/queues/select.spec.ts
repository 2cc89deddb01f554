import { describe, expect, it, jest } from '@jest/globals';
import { BlockingQueue, select, SynchronousQueue, trySelect } from '../../lib/queues/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import {
  abortingAfter,
  advance,
  allFive,
  failed,
  fulfilled,
  outcomeOf,
  pending,
  rejected,
  useFakeClock,
} from './support.js';

useFakeClock();

const chose = (key: string, value?: unknown) => fulfilled({ key, value });
const holding = (...items: unknown[]) => new BlockingQueue({ items });
const allClosed = failed('ClosedError', 'Every queue of the select is closed');

describe.each(allFive)('over a %s', (_kind, make) => {
  /** A select that waits for an item of `source`, or to put into `sink`. */
  const waiting = (options?: object) => {
    const [source, sink] = [make({ capacity: 1 }), make({ capacity: 1 })];
    const held = sink.offer('held') ? ['held'] : [];
    const call = track(select({ took: source.onTake(), sent: sink.onPut('x') }, options));
    const seats = () => [source.waitingConsumers, sink.waitingProducers];
    const emptySink = () => [...sink.drain(), ...sink.drain()];
    return { source, sink, held, call, seats, emptySink };
  };

  it('commits the take, and then puts nothing', async () => {
    const { signal } = new AbortController();
    const { source, held, call, seats, emptySink } = waiting({ signal, timeout: 9 });
    expect(seats()).toEqual([1, 1]);
    source.offer(0);
    expect([seats(), emptySink(), listenerCount(signal)]).toEqual([[0, 0], held, 0]);
    await flush();
    expect(call).toEqual(chose('took', 0));
  });

  it('commits the put, and then takes nothing', async () => {
    const { source, held, call, emptySink } = waiting();
    expect(emptySink()).toEqual([...held, 'x']);
    void source.put('a');
    await flush();
    expect([call, source.poll()]).toEqual([chose('sent'), 'a']);
  });

  it('commits nothing once aborted, even before it has heard of it', async () => {
    let seen;
    const controller = abortingAfter(() => (seen = emptySink()));
    const { held, call, seats, emptySink } = waiting({ signal: controller.signal });
    controller.abort('stop');
    await flush();
    expect([call, seen, seats()]).toEqual([rejected('stop'), held, [0, 0]]);
  });

  it('goes on with the other clause when one is closed', async () => {
    const [one, other] = [waiting(), waiting()];
    one.source.close();
    other.sink.close();
    expect([one.seats(), other.seats()]).toEqual([
      [0, 1],
      [1, 0],
    ]);
    one.emptySink();
    other.source.offer('a');
    await flush();
    expect([one.call, other.call]).toEqual([chose('sent'), chose('took', 'a')]);
  });

  it('rejects when the last clause is closed', async () => {
    const { source, sink, call } = waiting({ timeout: 9 });
    source.close();
    sink.close();
    const clauses = { took: source.onTake(), sent: sink.onPut(1) };
    expect([await outcomeOf(select(clauses)), call]).toEqual([allClosed, allClosed]);
    expect(() => trySelect(clauses)).toThrow('Every queue of the select is closed');
  });

  it.each(['source', 'sink'] as const)('passes on the error with which its %s closes', async (side) => {
    const wait = waiting();
    wait[side].close('broke');
    const later = select({ took: wait.source.onTake(), sent: wait.sink.onPut(1) });
    expect([await outcomeOf(later), wait.call]).toEqual([rejected('broke'), rejected('broke')]);
    expect(wait.seats()).toEqual([0, 0]);
  });

  it('keeps its turn among plain consumers, and takes once for two clauses on one queue', async () => {
    const queue = make();
    const calls = [
      track(queue.take()),
      track(select({ a: queue.onTake(), b: queue.onTake() }, { biased: true })),
      track(queue.take()),
    ];
    for (const item of [1, 2, 3]) queue.offer(item);
    await flush();
    expect(calls).toEqual([fulfilled(1), chose('a', 2), fulfilled(3)]);
  });
});

describe('among ready clauses', () => {
  it('commits exactly one, the first if biased', async () => {
    const [a, b, c] = [holding(), holding(1), holding()];
    const clauses = { a: a.onTake(), b: b.onTake(), c: c.onPut(2) };
    expect(await select(clauses, { biased: true, timeout: 0 })).toEqual({ key: 'b', value: 1 });
    expect(c.size).toBe(0);
    expect(trySelect(clauses, { biased: true })).toEqual({ key: 'c', value: undefined });
    expect([c.toArray(), trySelect({ a: clauses.a }), a.waitingConsumers]).toEqual([[2], undefined, 0]);
  });

  it('gives each the same chance, wherever the idle ones stand', () => {
    const clauses = {
      a: holding().onPut(1),
      idle: holding().onTake(),
      b: holding().onPut(1),
      c: holding().onPut(1),
    };
    const counts = { a: 0, idle: 0, b: 0, c: 0 };
    const random = jest.spyOn(Math, 'random');
    // Each of the 24 ways in which four draws can fall, once.
    for (let way = 0; way < 24; way++) {
      const draws = [
        0.5,
        ((way % 2) + 0.5) / 2,
        ((Math.floor(way / 2) % 3) + 0.5) / 3,
        (Math.floor(way / 6) + 0.5) / 4,
      ];
      random.mockImplementation(() => draws.shift()!);
      counts[trySelect(clauses)!.key]++;
    }
    random.mockRestore();
    expect(counts).toEqual({ a: 8, idle: 0, b: 8, c: 8 });
  });

  it('takes what a closed queue has left before it skips it or fails', async () => {
    const [ended, broken, idle] = [holding(1), holding(2), holding()];
    ended.close();
    broken.close('broke');
    const next = () =>
      outcomeOf(select({ ended: ended.onTake(), broken: broken.onTake() }, { biased: true }));
    expect([await next(), await next(), await next()]).toEqual([
      chose('ended', 1),
      chose('broken', 2),
      rejected('broke'),
    ]);
    expect(trySelect({ ended: ended.onTake(), idle: idle.onTake() })).toBeUndefined();
  });
});

describe('at a rendezvous', () => {
  const both = (queue: SynchronousQueue<string>, item: string) =>
    track(select({ sent: queue.onPut(item), took: queue.onTake() }, { biased: true }));

  it('never meets itself, whoever else comes and goes', async () => {
    const queue = new SynchronousQueue<string>();
    const call = both(queue, 'mine');
    queue.clear();
    await flush();
    expect([call, queue.waitingConsumers, queue.waitingProducers]).toEqual([pending, 1, 1]);
    expect([queue.poll(), queue.offer('late')]).toEqual(['mine', false]);
  });

  it('meets another select, in one direction only', async () => {
    const queue = new SynchronousQueue<string>();
    const calls = [both(queue, 'first'), both(queue, 'second')];
    await flush();
    expect([calls, queue.poll()]).toEqual([[chose('took', 'second'), chose('sent')], undefined]);
  });
});

it('times out naming every open clause', async () => {
  const [jobs, out, ended] = [new BlockingQueue({ name: 'jobs' }), new SynchronousQueue(), holding()];
  ended.close();
  const clauses = { job: jobs.onTake(), sent: out.onPut(1), ended: ended.onTake() };
  const calls = [0, 10].map((timeout) => track(select(clauses, { timeout, biased: true })));
  await advance(10);
  const awaited = 'a consumer of SynchronousQueue or an item of BlockingQueue "jobs"';
  expect(calls).toEqual(
    [0, 10].map((ms) => failed('TimeoutError', `Timed out after ${ms} ms waiting for ${awaited}`)),
  );
  expect([jobs.waitingConsumers, out.waitingProducers]).toEqual([0, 0]);
});

describe('a call that cannot start commits nothing', () => {
  it('with an aborted signal', async () => {
    const queue = holding(1);
    const call = select({ a: queue.onTake() }, { signal: AbortSignal.abort('stop') });
    expect([await outcomeOf(call), queue.size]).toEqual([rejected('stop'), 1]);
  });

  it.each<[(ready: object) => any, any, string]>([
    [
      (ready) => ({ ready, bad: Promise.resolve() }),
      { biased: true },
      'clause "bad" must be from onTake or onPut, got [object Promise]',
    ],
    [() => ({}), undefined, 'clauses must be an object with at least one clause, got [object Object]'],
    [() => undefined, undefined, 'clauses must be an object with at least one clause, got undefined'],
    [(ready) => ({ ready }), { biased: 1 }, 'biased must be a boolean, got 1'],
    [(ready) => ({ ready }), 100, 'options must be an options object, got 100'],
  ])('with bad arguments (%#)', async (clausesWith, options, message) => {
    const queue = holding(1);
    const clauses = clausesWith(queue.onTake());
    expect(await outcomeOf(select(clauses, options))).toEqual(failed('TypeError', message));
    expect(() => trySelect(clauses, options)).toThrow(new TypeError(message));
    expect(queue.size).toBe(1);
  });
});

it('a clause under a symbol is not passed over', () => {
  const stop = Symbol('stop');
  expect(trySelect({ idle: holding().onTake(), [stop]: holding(1).onTake() })).toEqual({
    key: stop,
    value: 1,
  });
});
