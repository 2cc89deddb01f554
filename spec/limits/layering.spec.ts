// The build refuses circular imports, but does not see those of types.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';

const importsOf = (file: string) =>
  [...readFileSync(file, 'utf8').matchAll(/from '(\.[^']+)\.js'/g)].map(([, path]) => path!);

it('has no file in lib/limits that refers back to one which uses it, types included', () => {
  const left = new Map(
    readdirSync('lib/limits').map((file) => [
      `./${file.replace('.ts', '')}`,
      importsOf(`lib/limits/${file}`),
    ]),
  );
  // Takes away the files that import none of those left, until only circles remain.
  for (let size = Infinity; left.size < size;) {
    size = left.size;
    for (const [file, imports] of left) if (!imports.some((path) => left.has(path))) left.delete(file);
  }
  expect([...left.keys()]).toEqual([]);
});

it('shows lib/fetch only the admission interface and the public types', () => {
  const imports = readdirSync('lib/fetch').flatMap((file) => importsOf(`lib/fetch/${file}`));
  expect(new Set(imports.filter((path) => path.includes('/limits/')))).toEqual(
    new Set(['../limits/admission', '../limits/types']),
  );
});
