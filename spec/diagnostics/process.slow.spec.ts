import { expect, test } from '@jest/globals';
import { buildSync } from 'esbuild';
import { MEASURE_HEAP, runScript } from '../support/child.js';

// The script's first line of its own is line 2.
const withImports = (source) =>
  `import * as unpark from 'unpark'; import { enableDiagnostics, snapshot } from 'unpark/diagnostics';${source}`;
const run = (source) => runScript(withImports(source), MEASURE_HEAP);
const collect = 'for (let i = 0; i < 4; i++) await unpark.sleep(5).then(gc);';
const plain = (text) => text.replace(/\d+ ms/g, 'N ms').replace(/file:\S*\[eval1\]:(\d+):\d+/g, 'line $1');

test('a forgotten release is explained at exit, also after the lock was collected', async () => {
  const { code, stderr } = await run(`
    enableDiagnostics();
    (async (mutex) => {
      await mutex.lock();
      await mutex.lock();
    })(new unpark.Mutex({ name: 'db' }));
    ${collect}
  `);
  expect([code, ...plain(stderr).split('\n')]).toEqual([
    0,
    'unpark: the process is exiting with calls still waiting',
    'Mutex "db": 1 holding, 1 waiting',
    '  #1 has held for N ms, at line 4',
    '  #2 has waited for N ms, at line 5',
    '',
  ]);
});

test('a consumer on a queue that nobody feeds is explained, under a top-level await too', async () => {
  const { code, stderr } = await run(`
    enableDiagnostics();
    for await (const job of new unpark.BlockingQueue({ name: 'jobs' })) console.log(job);
  `);
  expect(code).toBe(13);
  expect(plain(stderr)).toMatch(/BlockingQueue "jobs": 0 holding, 1 waiting\n.* at line 3/);
});

test('an exit with nobody waiting is silent, and is not put off', async () => {
  const exit = await run(`
    enableDiagnostics({ deadlockAfter: 3_600_000 });
    const mutex = new unpark.Mutex();
    await mutex.withLock(() => void mutex.lock());
  `);
  expect(exit).toEqual({ code: 0, stdout: '', stderr: '' });
});

test('a deadlock that empties the event loop is reported before the exit', async () => {
  const { code, stderr } = await run(`
    enableDiagnostics({ deadlockAfter: 3_600_000 });
    const mutex = new unpark.Mutex({ name: 'db' });
    mutex.withLock(() =>
      mutex.lock());
  `);
  expect(code).toBe(0);
  expect(plain(stderr).split('\n').slice(0, 3)).toEqual([
    'unpark: Deadlock: these tasks wait for each other',
    '  #1 holds Mutex "db", at line 4',
    '  #1 waits for Mutex "db", at line 5',
  ]);
});

test('rejectDeadlocks frees tasks that nothing else leads to, one deadlock after another', async () => {
  const exit = await run(`
    enableDiagnostics({ deadlockAfter: 3_600_000, rejectDeadlocks: true, onDeadlock() {} });
    (async (mutex) => {
      for (const round of [1, 2]) await mutex.withLock(() => mutex.lock()).catch(({ name }) => console.log(name));
    })(new unpark.Mutex());
    ${collect}
  `);
  expect(exit).toEqual({ code: 0, stdout: 'DeadlockError\nDeadlockError\n', stderr: '' });
});

test('it keeps no primitive, key or guard alive, and only so many records of lost ones', async () => {
  const { stdout } = await run(`
    const diagnostics = enableDiagnostics();
    const semaphore = new unpark.Semaphore(1, { name: 'kept' });
    const refs = await (async () => {
      const key = {};
      const locks = new unpark.KeyedMutex();
      const guard = await locks.lock(key);
      locks.lock(key);
      for (let i = 0; i < 500; i++) {
        new unpark.Mutex().tryLock();
        new unpark.Semaphore(0).acquire();
        await semaphore.acquire();
        semaphore.addPermits(1);
      }
      return [key, locks, guard].map((object) => new WeakRef(object));
    })();
    ${collect}
    const kept = snapshot().find(({ name }) => name === 'kept');
    console.log(refs.filter((ref) => ref.deref()).length, snapshot().length, kept.holders.length, semaphore.queueLength);
    diagnostics.dispose();
  `);
  expect(stdout).toBe('0 101 100 0\n');
});

test("bundled into an application, it still finds the user's line", async () => {
  const contents = withImports(`
    enableDiagnostics();
    new unpark.Mutex().tryLock(globalThis.marker);
    console.log(snapshot()[0].holders[0].site);
  `);
  const [{ text }] = buildSync({
    stdin: { contents, resolveDir: '.' },
    bundle: true,
    format: 'esm',
    write: false,
  }).outputFiles;
  const line = text.split('\n').findIndex((source) => source.includes('globalThis.marker')) + 1;
  expect(plain((await runScript(text)).stdout)).toBe(`line ${line}\n`);
});
