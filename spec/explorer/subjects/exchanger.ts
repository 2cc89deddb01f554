import type { Exchanger } from '../../../lib/index.js';
import { aborting, casts, plain, step, subject, timed } from '../engine/scenario.js';
import { ExchangerModel } from '../models/queues.js';

type S = Exchanger<string> | ExchangerModel;

const exchange = (value: string) =>
  step<S>(`exchange(${value})`, (it, task) => it.exchange(value, task.options));
const party = (...values: string[]) => plain(...values.map(exchange));

export const exchanger = subject(
  'Exchanger',
  casts<S>(
    {
      real: ({ Exchanger }) => new Exchanger<string>(),
      model: (world) => new ExchangerModel(world),
      state: () => ({}),
      rescue: exchange('z'),
    },
    {
      'abort and timeout': [
        party('a', 'e'),
        aborting('x', party('b')),
        timed(7, party('c')),
        aborting('y', party('d')),
      ],
      'one signal for two, and now or never': [
        aborting('x', party('a')),
        aborting('x', timed(7, party('b'))),
        timed(0, party('c')),
        party('d'),
      ],
    },
  ),
);
