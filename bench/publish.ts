// npm run bench:publish: puts the saved results into docs/benchmarks.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { savedRun } from './report/saved.js';
import { headlinesOf, otherFiguresOf } from './report/tables.js';

function fill(text: string, marker: string, contents: string): string {
  return text.replace(
    new RegExp(`(?<=<!-- ${marker} -->\\n)[^]*(?=<!-- /${marker} -->)`),
    () => `\n${contents}\n\n`,
  );
}

const run = savedRun();
const page = join(import.meta.dirname, '../docs/benchmarks.md');
const withHeadlines = fill(readFileSync(page, 'utf8'), 'headlines', headlinesOf(run));
const updated = fill(withHeadlines, 'other figures', otherFiguresOf(run));
writeFileSync(page, await format(updated, { ...(await resolveConfig(page)), filepath: page }));
