// npm run check:api compares the built declarations with api/, and npm run api rewrites api/.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { reportOf } from './api/report.js';
import { breachesOf } from './api/rules.js';
import { surfaces } from './api/surface.js';
import { check, root } from './support/run.js';

for (const surface of surfaces) {
  const { specifier } = surface.entry;
  const file = `api/${specifier.replace('/', '-')}.md`;
  const report = reportOf(surface);
  if (process.argv.includes('--write')) writeFileSync(join(root, file), report);

  await check(`${specifier} matches ${file}`, () => {
    const recorded = readFileSync(join(root, file), 'utf8').replaceAll('\r\n', '\n');
    assert.ok(report === recorded, 'The API has changed. Run `npm run api`, and review the diff.');
  });
  await check(`${specifier} is documented, with no any and no private member`, () => {
    const breaches = breachesOf(surface);
    assert.ok(!breaches.length, breaches.join('\n'));
  });
}
