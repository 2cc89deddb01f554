import type { AsyncQueue } from '../../../lib/index.js';
import { aborting, casts, plain, type Setup, step, subject, timed } from '../engine/scenario.js';
import { failure } from '../models/model.js';
import { QueueModel, Switchboard } from '../models/queues.js';

type Queue = AsyncQueue<number> | QueueModel;

/** `b` holds one item, and `s` is a rendezvous. */
interface S {
  b: Queue;
  s: Queue;
  select(clauses: any, options: any): Promise<unknown>;
}
type Name = 'b' | 's';

const setup: Setup<S> = {
  real: ({ BlockingQueue, SynchronousQueue, select }) => ({
    b: new BlockingQueue({ capacity: 1 }),
    s: new SynchronousQueue(),
    select,
  }),
  model(world) {
    const board = new Switchboard(world);
    return { b: new QueueModel(board, 1), s: new QueueModel(board, 0), select: board.select.bind(board) };
  },
  // A clause that `close` has made impossible may or may not count as waiting.
  state: ({ b, s }) => ({
    items: b.toArray().join(),
    takingFromB: b.isClosed || b.waitingConsumers,
    puttingInB: b.isClosed || b.waitingProducers,
    takingFromS: s.isClosed || s.waitingConsumers,
    puttingInS: s.isClosed || s.waitingProducers,
  }),
  rescue: step('close both', ({ b, s }) => (b.close(), s.close())),
};

/** A clause puts its item, or without one takes. The choice is biased, so that it can be predicted. */
type Choice = [queue: Name, item?: number];
const nameOf = ([queue, item]: Choice) => (item ? `${queue}.onPut(${item})` : `${queue}.onTake()`);
const clauseOf = (it: S, [queue, item]: Choice) => (item ? it[queue].onPut(item) : it[queue].onTake());
const selector = (first: Choice, second: Choice) =>
  plain(
    step<S>(`select(${nameOf(first)}, ${nameOf(second)})`, (it, task) =>
      it.select(
        { first: clauseOf(it, first), second: clauseOf(it, second) },
        { ...task.options, biased: true },
      ),
    ),
  );
const put = (queue: Name, item: number) => step<S>(`${queue}.put(${item})`, (it) => it[queue].put(item));
const take = (queue: Name) => step<S>(`${queue}.take`, (it) => it[queue].take());
const close = (queue: Name) => step<S>(`${queue}.close`, (it) => it[queue].close());
const breakB = step<S>('b.close(error)', (it) => it.b.close(failure('SourceError')));

export const select = subject(
  'select',
  casts(setup, {
    'two takers': [
      aborting('x', selector(['b'], ['s'])),
      timed(7, selector(['s'], ['b'])),
      plain(put('b', 1), put('s', 2)),
      plain(close('s'), close('b')),
    ],
    'selects meet each other': [
      aborting('x', selector(['s', 1], ['b', 2])),
      timed(7, selector(['s'], ['b'])),
      selector(['b', 3], ['s']),
      plain(put('b', 4), close('s')),
    ],
    'it never matches itself': [
      aborting('x', selector(['s', 1], ['s'])),
      timed(7, selector(['s'], ['s', 2])),
      plain(take('s')),
      plain(close('s')),
    ],
    'close with an error': [
      aborting('x', selector(['s'], ['b'])),
      aborting('x', selector(['b'], ['s', 1])),
      plain(put('b', 2)),
      plain(close('s'), breakB),
    ],
  }),
);
