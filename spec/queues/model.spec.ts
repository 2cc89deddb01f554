import { it } from '@jest/globals';
import fc from 'fast-check';
import type { Kind } from './list-model.js';
import { actions, runAgainstModel, type Step, waits } from './model-run.js';
import { useFakeClock } from './support.js';

useFakeClock();

const kinds: Kind[] = ['blocking', 'synchronous', 'transfer', 'priority', 'delay'];
/** Set QUEUE_MODEL_RUNS for a longer search. */
const settings = { seed: 166, numRuns: Number(process.env.QUEUE_MODEL_RUNS ?? 200) };

/** Enough producers that a queue is full about as often as it is empty. */
const balanced = [...waits, 'put', 'put', 'put'] as const;

const small = fc.nat(3);
const sometimes = (max: number) => fc.option(fc.nat(max), { nil: undefined, freq: 2 });
const shape = (kind: fc.Arbitrary<Kind>) => fc.record({ kind, capacity: fc.constantFrom(1, 2, 3, Infinity) });

function stepsOf(favoured: readonly Step['op'][], maxLength = 60) {
  const step = fc.record({
    op: fc.oneof(
      { weight: 6, arbitrary: fc.constantFrom(...favoured) },
      { weight: 2, arbitrary: fc.constant('tick' as const) },
      // An early close leaves the rest of a run little to show.
      { weight: 3, arbitrary: fc.constantFrom(...actions.filter((op) => op !== 'close' && op !== 'fail')) },
      { weight: 1, arbitrary: fc.constantFrom(...actions) },
    ),
    queue: fc.nat(2),
    size: small,
    linger: fc.nat(2),
    signal: sometimes(2),
    timeout: sometimes(3),
    clauses: fc.array(fc.record({ queue: fc.nat(2), puts: fc.boolean() }), { minLength: 1, maxLength: 3 }),
  });
  return fc.array(step, { maxLength, size: 'max' });
}

it.each(kinds)('a %s queue behaves as the list model does', (kind) =>
  fc.assert(
    fc.asyncProperty(shape(fc.constant(kind)), stepsOf(balanced), (one, steps) =>
      runAgainstModel([one], steps),
    ),
    settings,
  ),
);

it('selects across different queues behave as the list model does', () => {
  const shapes = fc.array(shape(fc.constantFrom(...kinds)), { minLength: 2, maxLength: 3 });
  return fc.assert(
    fc.asyncProperty(shapes, stepsOf([...balanced, 'select', 'select']), runAgainstModel),
    settings,
  );
});

it('selects that meet other selects behave as the list model does', () => {
  const shapes = fc.array(shape(fc.constant('synchronous')), { minLength: 1, maxLength: 3 });
  return fc.assert(fc.asyncProperty(shapes, stepsOf(['select']), runAgainstModel), settings);
});

it.each(kinds)('a %s queue agrees with the model wherever an abort, timeout or close falls', (kind) =>
  fc.assert(
    fc.asyncProperty(shape(fc.constant(kind)), stepsOf(balanced, 10), async (one, steps) => {
      for (const [index, step] of steps.entries()) {
        for (const op of ['abort', 'abortDuringPut', 'abortDuringTake', 'tick', 'close', 'fail'] as const) {
          await runAgainstModel([one], steps.toSpliced(index + 1, 0, { ...step, op }));
        }
      }
    }),
    { ...settings, numRuns: Math.ceil(settings.numRuns / 20) },
  ),
);
