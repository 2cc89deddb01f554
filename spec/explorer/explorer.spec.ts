import { describe, expect, test } from '@jest/globals';
import * as library from '../../lib/index.js';
import { exhaustive, explore, sample } from './engine/explore.js';
import { casts, plain, step } from './engine/scenario.js';
import { subjects } from './subjects/index.js';

const ORDERINGS_PER_PACE = 40;

// `npm run explore` runs them all.
describe.each(subjects)('$name agrees with its model in a sample of orderings', ({ scenarios }) => {
  test.each(scenarios)('$name', async (scenario) => {
    expect(await explore(library, scenario, sample(ORDERINGS_PER_PACE))).toBe(2 * ORDERINGS_PER_PACE);
  });
});

test('the exhaustive strategy runs each interleaving once at each pace', async () => {
  const logs: string[][] = [];
  const note = (letter: string) => step<string[]>(letter, (log) => log.push(letter));
  const [scenario] = casts<string[]>(
    { real: () => logs[logs.push([]) - 1]!, model: () => [], state: () => ({}), rescue: note('z') },
    { letters: [plain(note('a'), note('A')), plain(note('b'), note('B')), plain(note('c'), note('C'))] },
  );
  // Six steps, of which three pairs have a fixed order: 6! / 2³.
  expect(await explore(library, scenario!, exhaustive)).toBe(2 * 90);
  expect(new Set(logs.map((log) => log.join(''))).size).toBe(90);
});
