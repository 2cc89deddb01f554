// Takes recipes from the manual as they are printed, for specs that run them.
import { transform } from 'esbuild';
import { readFileSync } from 'node:fs';

const manual = readFileSync('docs/express.md', 'utf8').replaceAll('\r\n', '\n');

/** The code blocks under a heading, without the stand-ins for their work, which the spec provides. */
export function recipesUnder(heading: string) {
  const section = manual.split(/^#+ /m).find((text) => text.startsWith(`${heading}\n`))!;
  return [...section.matchAll(/```ts.*\n([^]*?)```/g)].map(([, code]) =>
    code!.replace(/^const (pay|openExport|transfer) = .*/m, ''),
  );
}

/** Joins pieces of TypeScript into one ES module. */
export async function compileScript(pieces: string[]) {
  const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } };
  return (await transform(pieces.join('\n'), { loader: 'ts', tsconfigRaw })).code;
}
