import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { CompletableFuture } from '../../lib/index.js';
import { outcome, pending } from './support.js';

/** A naive future: it is looked at again and again until nothing changes. */
interface Model {
  outcome?: [state: string, outcome?: unknown];
  sources: Model[];
  step?(self: Model): void;
}

const settled = (model: Model) => model.outcome !== undefined;
const failed = (model: Model) => settled(model) && model.outcome![0] !== 'fulfilled';
const valueOf = (model: Model) => model.outcome![1] as number;
const pass = (self: Model) => void (self.outcome = self.sources[0]!.outcome);

const operations = [
  'new',
  'complete',
  'fail',
  'cancel',
  'upstream',
  'apply',
  'recover',
  'compose',
  'combine',
] as const;
const script = fc.array(fc.tuple(fc.constantFrom(...operations), fc.nat(99), fc.nat(99)), {
  maxLength: 40,
  size: 'max',
});

test('random graphs agree with a naive model on every outcome and count of dependents', () => {
  const property = fc.property(script, (steps) => {
    const real: CompletableFuture<number>[] = [];
    const models: Model[] = [];
    const add = (future: CompletableFuture<number>, sources: Model[], step?: Model['step']) => {
      // So that a failure at the end of a chain is not an unhandled rejection.
      future.exceptionally(String).cancel();
      real.push(future);
      models.push({ sources, step });
    };
    const waitingFor = (model: Model) =>
      settled(model) ? 0 : models.filter((each) => !settled(each) && each.sources.includes(model)).length;
    const cancelUp = (model: Model) => {
      model.outcome = ['cancelled'];
      for (const source of model.sources) if (!settled(source) && !waitingFor(source)) cancelUp(source);
    };
    add(pending(), []);

    for (const [operation, i, j] of steps) {
      const [a, b] = [real[i % real.length]!, real[j % real.length]!];
      const [x, y] = [models[i % real.length]!, models[j % real.length]!];
      const open = !settled(x);
      const end = (won: boolean, result: Model['outcome']) => {
        expect(won).toBe(open);
        x.outcome ??= result;
      };
      const actions = {
        new: () => add(pending(), []),
        complete: () => end(a.complete(j), ['fulfilled', j]),
        fail: () => end(a.completeExceptionally(j), ['rejected', j]),
        cancel: () => end(a.cancel(), ['cancelled']),
        upstream() {
          end(a.cancel({ upstream: true }), ['cancelled']);
          if (open) cancelUp(x);
        },
        apply: () =>
          add(
            a.thenApply((value) => value + j),
            [x],
            (self) => (self.outcome = failed(x) ? x.outcome : ['fulfilled', valueOf(x) + j]),
          ),
        recover: () =>
          add(
            a.exceptionally(() => -j),
            [x],
            (self) => (self.outcome = failed(x) ? ['fulfilled', -j] : x.outcome),
          ),
        compose: () =>
          add(
            a.thenCompose(() => b),
            [x],
            (self) => (failed(x) ? pass(self) : Object.assign(self, { sources: [y], step: pass })),
          ),
        combine: () =>
          add(
            a.thenCombine(b, (left, right) => 2 * left + right),
            [x, y],
            (self) =>
              (self.outcome = [x, y].find(failed)?.outcome ?? ['fulfilled', 2 * valueOf(x) + valueOf(y)]),
          ),
      };
      actions[operation]();

      const isReady = (model: Model) => !settled(model) && model.step && model.sources.every(settled);
      for (let next; (next = models.find(isReady));) next.step!(next);
      expect(
        real.map((future) => [
          future.isCancelled ? ['cancelled'] : outcome(future),
          future.numberOfDependents,
        ]),
      ).toEqual(models.map((model) => [model.outcome ?? ['pending'], waitingFor(model)]));
    }
  });
  fc.assert(property, { seed: 166, numRuns: 200 });
});
