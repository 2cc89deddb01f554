import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { Heap } from '../../lib/core/heap.js';
import { KeyMap } from '../../lib/core/key-map.js';

test('a KeyMap holds what a Map would, while it grows past its small size and empties again', () => {
  const toggles = fc.array(fc.nat(199), { minLength: 300, maxLength: 600 });
  fc.assert(
    fc.property(toggles, (keys) => {
      const [real, model] = [new KeyMap<number, object>(), new Map<number, object>()];
      const toggle = (key: number) => {
        if (model.delete(key)) real.remove(key);
        else real.add(key, model.set(key, { key }).get(key)!);
        if (
          real.size !== model.size ||
          real.has(key) !== model.has(key) ||
          real.get(key) !== model.get(key)
        ) {
          throw new Error(`They differ after ${key}`);
        }
      };
      keys.forEach(toggle);
      expect(new Set(real.values())).toEqual(new Set(model.values()));
      [...model.keys()].forEach(toggle);
      expect(real.values()).toEqual([]);
    }),
    { seed: 1, numRuns: 20 },
  );
});

test('a Heap gives its least node first, whichever nodes have left', () => {
  const steps = fc.array(fc.record({ value: fc.nat(50), removes: fc.boolean(), pick: fc.nat() }), {
    size: 'large',
  });
  fc.assert(
    fc.property(steps, (steps) => {
      const heap = new Heap<{ value: number; heapIndex: number }>((a, b) => a.value < b.value);
      const nodes: (typeof heap.nodes)[number][] = [];
      for (const { value, removes, pick } of steps) {
        nodes.push({ value, heapIndex: 0 });
        heap.add(nodes.at(-1)!);
        if (removes) heap.remove(nodes.splice(pick % nodes.length, 1)[0]!);
      }
      const drained = nodes.map(() => {
        const first = heap.first!;
        heap.remove(first);
        return first.value;
      });
      expect({ drained, left: heap.first }).toEqual({
        drained: nodes.map(({ value }) => value).sort((a, b) => a - b),
        left: undefined,
      });
    }),
    { seed: 2, numRuns: 50 },
  );
});
