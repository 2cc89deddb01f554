// Runs a spec file on Jest's own test framework, matchers, mocks and fake timers, without Jest's module
// loader. That takes milliseconds, where starting Jest for each mutant takes seconds.
import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';
import { performance } from 'node:perf_hooks';
import { clearInterval, setInterval } from 'node:timers';
import { compileFunction } from 'node:vm';
import { ModernFakeTimers } from '@jest/fake-timers';
import { buildSync } from 'esbuild';
import { expect } from 'expect';
import * as circus from 'jest-circus';
import { ModuleMocker } from 'jest-mock';

/** A test is stuck once the event loop has idled this long in it. Unlike a timeout, load cannot cause that. */
const STUCK_AFTER_IDLE_MS = 500;

const require = createRequire(import.meta.url);
const timers = new ModernFakeTimers({ global: globalThis, config: { fakeTimers: {} } });
const mocks = new ModuleMocker(globalThis);
const jest = new Proxy(
  {},
  {
    get(_, name) {
      const owner = name in timers ? timers : mocks;
      return owner[name].bind(owner);
    },
  },
);
const load = (id) => (id === '@jest/globals' ? { ...circus, expect, jest } : require(id));

// Each run loads the library afresh, and on Node 20 every storage left enabled slows every later promise.
const storages = new Set();
const { run: runInStorage } = AsyncLocalStorage.prototype;
AsyncLocalStorage.prototype.run = function (...args) {
  storages.add(this);
  return runInStorage.apply(this, args);
};

const compiled = new Map();

/** The spec and its own copy of the library, as a function that declares its tests. */
function compile(file) {
  if (!compiled.has(file)) {
    // esbuild remembers the folder in which it was loaded, and Stryker has since moved to its sandbox.
    const options = { bundle: true, packages: 'external', format: 'cjs', target: 'es2022', write: false };
    const [{ text }] = buildSync({
      entryPoints: [file],
      absWorkingDir: process.cwd(),
      ...options,
    }).outputFiles;
    compiled.set(file, compileFunction(text, ['require', 'module'], { filename: file }));
  }
  return compiled.get(file);
}

function failWhenStuck(body) {
  return () =>
    new Promise((resolve, reject) => {
      const start = performance.eventLoopUtilization();
      const watch = setInterval(() => {
        if (performance.eventLoopUtilization(start).idle < STUCK_AFTER_IDLE_MS) return;
        clearInterval(watch);
        reject(new Error('The test is stuck'));
      }, 50);
      new Promise((adopt) => adopt(body())).finally(() => clearInterval(watch)).then(resolve, reject);
    });
}

/**
 * Runs the tests of `file` for which `onStart(id)` returns true, until one fails.
 * @returns {Promise<{ id: string, name: string, ms: number, error: unknown }[]>}
 */
export async function runSpec(file, onStart) {
  const results = [];
  let count = 0;
  const onEvent = ({ name, test }) => {
    const id = `${file}#${name === 'test_start' ? ++count : count}`;
    if (name === 'test_start') {
      const needsLoader = String(test.fn).includes('isolateModules');
      if (needsLoader || results.at(-1)?.error || !onStart(id)) test.mode = 'skip';
      else test.fn = failWhenStuck(test.fn);
    } else if (name === 'test_done') {
      const [error] = test.errors;
      results.push({ id, name: test.name, ms: test.duration, error: error && (error[0] ?? error) });
    }
  };
  circus.resetState();
  circus.getState().testTimeout = 60_000;
  circus.addEventHandler(onEvent);
  try {
    compile(file)(load, {});
    await circus.run();
  } catch (error) {
    results.push({ id: file, name: `loading ${file}`, ms: 0, error });
  } finally {
    circus.removeEventHandler(onEvent);
    mocks.restoreAllMocks();
    timers.useRealTimers();
    for (const storage of storages) storage.disable();
    storages.clear();
  }
  return results;
}
