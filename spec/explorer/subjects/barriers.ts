import type { CountDownLatch, CyclicBarrier, Phaser } from '../../../lib/index.js';
import { aborting, casts, plain, type Setup, step, subject, timed } from '../engine/scenario.js';
import { CyclicBarrierModel, LatchModel, PhaserModel } from '../models/barriers.js';

const wait = step<{ wait(options: any): unknown }>('wait', (it, task) => it.wait(task.options));
const waiter = plain(wait);

type Latch = CountDownLatch | LatchModel;
const countDown = step<Latch>('countDown', (it) => it.countDown());

export const countDownLatch = subject(
  'CountDownLatch',
  casts<Latch>(
    {
      real: ({ CountDownLatch }) => new CountDownLatch(2),
      model: (world) => new LatchModel(world, 2),
      state: ({ count }) => ({ count }),
      rescue: countDown,
    },
    {
      'abort and timeout': [
        waiter,
        aborting('x', waiter),
        timed(7, waiter),
        plain(countDown, countDown, countDown),
      ],
      'one signal for two': [
        aborting('x', waiter),
        aborting('x', timed(7, waiter)),
        plain(countDown, countDown),
        timed(0, waiter),
      ],
    },
  ),
);

type Barrier = CyclicBarrier | CyclicBarrierModel;
const reset = step<Barrier>('reset', (it) => it.reset());
const barrier = (parties: number): Setup<Barrier> => ({
  real: ({ CyclicBarrier }) => new CyclicBarrier(parties),
  model: (world) => new CyclicBarrierModel(world, parties),
  state: ({ isBroken, queueLength }) => ({ isBroken, queueLength }),
  rescue: reset,
});

export const cyclicBarrier = subject(
  'CyclicBarrier',
  casts(barrier(3), {
    'abort, timeout and reset': [waiter, aborting('x', waiter), timed(7, waiter), plain(reset)],
    'one signal for two, and now or never': [
      aborting('x', waiter),
      aborting('x', waiter),
      timed(0, waiter),
      waiter,
    ],
  }),
  casts(barrier(2), {
    'several rounds': [plain(wait, wait), aborting('x', plain(wait, wait)), timed(7, waiter), plain(reset)],
  }),
);

type AnyPhaser = Phaser | PhaserModel;
/** Which negative number a terminated phaser gives is left open. */
const phaseOf = (phase: number) => Math.max(phase, -1);
const call = (method: 'register' | 'arrive' | 'arriveAndDeregister') =>
  step<AnyPhaser>(method, (it) => phaseOf(it[method]()));
const meet = step<AnyPhaser>('arriveAndAwaitAdvance', (it, task) =>
  it.arriveAndAwaitAdvance(task.options).then(phaseOf),
);
const watch = step<AnyPhaser>('awaitAdvance(0)', (it, task) =>
  it.awaitAdvance(0, task.options).then(phaseOf),
);
const terminate = step<AnyPhaser>('forceTermination', (it) => it.forceTermination());
const leave = call('arriveAndDeregister');

export const phaser = subject(
  'Phaser',
  casts<AnyPhaser>(
    {
      real: ({ Phaser }) => new Phaser({ parties: 2 }),
      model: (world) => new PhaserModel(world, 2),
      state: ({ phase, registeredParties, arrivedParties }) =>
        phase < 0 ? { phase: -1 } : { phase, registeredParties, arrivedParties },
      rescue: terminate,
    },
    {
      'abort, timeout and termination': [
        aborting('x', plain(meet, meet)),
        timed(7, plain(meet)),
        plain(watch),
        plain(terminate),
      ],
      'parties come and go': [
        aborting('x', plain(meet, leave)),
        plain(call('arrive'), leave),
        timed(7, plain(call('register'), meet)),
      ],
    },
  ),
);
