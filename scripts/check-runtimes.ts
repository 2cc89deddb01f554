// npm run check:runtimes: runs the same scenarios from the packed build in every runtime that is supported.
import assert from 'node:assert/strict';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { launchChromium, outputOfPage } from './smoke/chromium.js';
import { offline, runtimes } from './smoke/runtimes.js';
import { withServer } from './smoke/server.js';
import { install, pack } from './support/install.js';
import { check, root, run } from './support/run.js';

const TIMEOUT = 60_000;

// The downloads start now. A failed one is reported by its own check.
const binaries = runtimes.map((runtime) => runtime.binary());
void Promise.allSettled(binaries);

const project = await install(await pack());
const smoke = join(project, 'smoke.mjs');
const bundling = { bundle: true, format: 'esm', target: 'es2022' } as const;
await build({
  ...bundling,
  entryPoints: [join(root, 'scripts/smoke/main.ts')],
  packages: 'external',
  outfile: smoke,
});
await build({ ...bundling, entryPoints: [smoke], minify: true, outfile: join(project, 'bundled/smoke.mjs') });
// Express and its middleware are bundled in, so that the project has no dependency but the package.
await build({
  ...bundling,
  entryPoints: [join(root, 'scripts/smoke/express-main.ts')],
  platform: 'node',
  format: 'cjs',
  external: ['unpark'],
  outfile: join(project, 'express.cjs'),
});
copyFileSync(join(root, 'scripts/package/one-core.mjs'), join(project, 'one-core.mjs'));

// Loaded late, because it imports the build that packing has just made.
const { allPassed } = await import('./smoke/report.js');

for (const [index, { name, flags }] of runtimes.entries()) {
  const execute = async (...args: string[]): Promise<string> =>
    run(await binaries[index]!, [...flags, ...args], { cwd: project, env: offline, timeout: TIMEOUT });
  await check(name, async () => allPassed(await withServer(project, (origin) => execute(smoke, origin))));
  await check(`${name}, require and import on one core`, async () => {
    assert.equal(await execute('one-core.mjs'), 'one core\n');
  });
  // Express reads NODE_ENV, and one scenario writes a file to download. Deno must be told to allow both.
  const expressFlags = name.startsWith('Deno') ? ['--allow-env', '--allow-write=.'] : [];
  await check(`${name}, Express`, async () => {
    const output = await execute(...expressFlags, 'express.cjs');
    assert.match(output, /^\d+ scenarios passed\n$/);
    return output.trim();
  });
}

const browser = await launchChromium();
for (const [form, path] of Object.entries({ 'native modules': '/', 'a minified bundle': '/bundled/' })) {
  await check(`Chromium ${browser.version()}, as ${form}`, async () =>
    allPassed(await withServer(project, (origin) => outputOfPage(browser, origin + path, TIMEOUT))),
  );
}
await browser.close();
