// npm run check:size: proves that the package tree-shakes, by which modules each import keeps. It also reports
// what each adds to a user's bundle, minified by esbuild and gzipped.
import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { check, root } from './support/run.js';

/** The areas and files of lib/, beyond core/, from which an import may bring code. */
const reaches: Record<string, string[]> = {
  sleep: [],
  Mutex: ['locks/mutex', 'locks/condition'],
  Semaphore: ['locks/semaphore'],
  CountDownLatch: ['barriers/count-down-latch', 'barriers/waiting'],
  BlockingQueue: ['queues/'],
  CompletableFuture: ['futures/'],
  SingleFlight: ['limits/single-flight', 'limits/task'],
  createLimiter: ['limits/'],
  throttleFetch: ['limits/', 'fetch/'],
};

async function bundle(contents: string): Promise<{ code: string; files: string[] }> {
  const { outputFiles, metafile } = await build({
    stdin: { contents, resolveDir: root },
    absWorkingDir: root,
    bundle: true,
    minify: true,
    format: 'esm',
    target: 'es2022',
    metafile: true,
    write: false,
    logLevel: 'error',
  });
  const files = Object.entries(Object.values(metafile.outputs)[0]!.inputs)
    .filter(([, { bytesInOutput }]) => bytesInOutput > 0)
    .map(([file]) => file.replace('dist/esm/', ''));
  return { code: outputFiles[0]!.text, files };
}

const sizeOf = (code: string): number => gzipSync(code, { level: 9 }).length;
const bytes = (count: number): string => `${count.toLocaleString('en')} bytes`;

console.log(`      the whole main entry is ${bytes(sizeOf((await bundle("export * from 'unpark';")).code))}`);

await check('an unused import costs nothing', async () => {
  assert.equal((await bundle("import * as unused from 'unpark';")).code, '');
});

for (const [name, allowed] of Object.entries(reaches)) {
  await check(`${name} brings only ${['core/', ...allowed].join(', ')}`, async () => {
    const { code, files } = await bundle(`export { ${name} } from 'unpark';`);
    const strays = files.filter((file) => !['core/', ...allowed].some((prefix) => file.startsWith(prefix)));
    assert.deepEqual(strays, []);
    return bytes(sizeOf(code));
  });
}
