import type { AsyncQueue } from '../../../lib/index.js';
import { aborting, casts, pass, plain, type Setup, step, subject, timed } from '../engine/scenario.js';
import type { Library } from '../engine/scenario.js';
import { failure } from '../models/model.js';
import { QueueModel, Switchboard } from '../models/queues.js';

type S = AsyncQueue<number> | QueueModel;

const queueState = (it: S) => ({
  items: it.toArray().join(),
  size: it.size,
  isClosed: it.isClosed,
  waitingConsumers: it.waitingConsumers,
  waitingProducers: it.waitingProducers,
});

const close = step<S>('close', (it) => it.close());
const closeWithError = step<S>('close(error)', (it) => it.close(failure('SourceError')));
const clear = step<S>('clear', (it) => it.clear());
const poll = step<S>('poll', (it) => it.poll());
const take = step<S>('take', (it, task) => it.take(task.options));
const put = (item: number) => step<S>(`put(${item})`, (it, task) => it.put(item, task.options));
const offer = (item: number) => step<S>(`offer(${item})`, (it) => it.offer(item));
const takeBatch = step<S>('takeBatch(2)', (it, task) => it.takeBatch(2, { ...task.options, linger: 5 }));
const iterate = plain(
  step<S>('next', (it, task) => (task.held = it.values()).next().then(({ value }: any) => value)),
  step<S>('return', (_, task) => task.held.return().then(() => 'ended'), { ready: () => true }),
);

const setup = (real: (library: Library) => S, capacity: number, leastFirst = false): Setup<S> => ({
  real,
  model: (world) => new QueueModel(new Switchboard(world), capacity, leastFirst),
  state: queueState,
  rescue: close,
});

const common = {
  'producers give up': [
    aborting('x', plain(put(3))),
    timed(7, plain(put(2), put(1))),
    plain(take, poll),
    plain(close),
  ],
  'consumers give up': [
    aborting('x', plain(take)),
    timed(7, plain(take)),
    plain(put(2), offer(1)),
    plain(closeWithError),
  ],
  'one signal for both sides': [
    aborting('x', plain(put(2), put(3))),
    aborting('x', plain(take)),
    timed(0, plain(put(1), take)),
  ],
  'every task may give up': [
    aborting('x', timed(7, plain(put(2)))),
    timed(5, plain(put(1))),
    aborting('y', timed(7, plain(take))),
    plain(close),
  ],
  'an iterator is left': [iterate, timed(7, plain(take)), plain(put(1)), plain(close)],
  'a batch lingers': [aborting('x', plain(takeBatch)), plain(put(2), put(1)), plain(take), plain(close)],
};
const cleared = {
  clear: [plain(put(3), put(2)), aborting('x', plain(put(1))), plain(clear), timed(7, plain(take))],
};

export const blockingQueue = subject(
  'BlockingQueue',
  casts(
    setup(({ BlockingQueue }) => new BlockingQueue({ capacity: 1 }), 1),
    { ...common, ...cleared },
  ),
);

export const synchronousQueue = subject(
  'SynchronousQueue',
  casts(
    setup(({ SynchronousQueue }) => new SynchronousQueue(), 0),
    common,
  ),
);

export const priorityBlockingQueue = subject(
  'PriorityBlockingQueue',
  casts(
    setup(({ PriorityBlockingQueue }) => new PriorityBlockingQueue({ capacity: 2 }), 2, true),
    { ...common, ...cleared },
  ),
);

const transfer = (item: number) =>
  step<any>(`transfer(${item})`, (it, task) => it.transfer(item, task.options));
const tryTransfer = step<any>('tryTransfer(4)', (it) => it.tryTransfer(4));
const transfers = {
  'transfers give up': [
    aborting('x', plain(transfer(1))),
    timed(7, plain(transfer(2))),
    plain(take, poll),
    plain(close),
  ],
  'transfers among puts': [
    aborting('x', plain(transfer(1))),
    plain(put(2), tryTransfer),
    plain(take, take),
    plain(clear),
  ],
  'one signal for two transfers': [
    aborting('x', plain(transfer(1))),
    aborting('x', plain(transfer(2))),
    timed(0, plain(transfer(3))),
    plain(take),
  ],
};
const transferSetup = (capacity: number) =>
  setup(({ TransferQueue }) => new TransferQueue({ capacity }), capacity);

export const transferQueue = subject(
  'TransferQueue',
  casts(transferSetup(1), { ...common, ...transfers }),
  casts(transferSetup(Infinity), {
    'unbounded transfers give up': transfers['transfers give up'],
    'unbounded transfers among puts': transfers['transfers among puts'],
  }),
);

// Delays are multiples of 5 ms and the one timeout is not, since the contract leaves a tie open.
const delayed = (item: number, delay: number) =>
  step<any>(`put(${item}) for ${delay} ms`, (it, task) => it.put(item, { ...task.options, delay }));
const delaySetup = (capacity: number) => setup(({ DelayQueue }) => new DelayQueue({ capacity }), capacity);

export const delayQueue = subject(
  'DelayQueue',
  casts(delaySetup(Infinity), {
    'consumers give up': [
      aborting('x', plain(take)),
      timed(7, plain(take)),
      plain(delayed(1, 10), delayed(2, 5)),
      plain(close),
    ],
    'poll and clear': [
      plain(delayed(1, 5), delayed(2, 5)),
      plain(pass(5), poll),
      aborting('x', plain(take)),
      plain(clear),
    ],
  }),
  casts(delaySetup(1), {
    'producers give up': [
      aborting('x', plain(delayed(1, 10))),
      timed(7, plain(delayed(2, 5))),
      plain(take, take),
      plain(closeWithError),
    ],
  }),
);
