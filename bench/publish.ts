// npm run bench:publish: puts the saved results into docs/benchmarks.md, and draws their chart.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { chartOf } from './report/chart.js';
import { savedRuns } from './report/saved.js';
import { tablesOf } from './report/tables.js';

const runs = savedRuns();
const page = join(import.meta.dirname, '../docs/benchmarks.md');
const updated = readFileSync(page, 'utf8').replace(
  /(?<=<!-- generated -->\n)[^]*(?=<!-- \/generated -->)/,
  () => `\n${tablesOf(runs)}\n\n`,
);
writeFileSync(page, await format(updated, { ...(await resolveConfig(page)), filepath: page }));
writeFileSync(page.replace(/md$/, 'svg'), chartOf(runs));
