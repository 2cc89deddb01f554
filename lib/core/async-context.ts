// On Node 20 a live AsyncLocalStorage slows every promise in the process, so none exists until a
// feature that needs one is used.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { hostProcess } from './platform.js';

/** A new AsyncLocalStorage, or undefined in a runtime that has none. */
export function createAsyncStorage<T>(): AsyncLocalStorage<T> | undefined {
  // Edge runtimes offer the class as a global, and may throw when asked for the module.
  let Storage = (globalThis as { AsyncLocalStorage?: typeof AsyncLocalStorage }).AsyncLocalStorage;
  try {
    Storage = hostProcess()?.getBuiltinModule?.('node:async_hooks')?.AsyncLocalStorage ?? Storage;
  } catch {
    // The global is all there is.
  }
  return Storage && new Storage<T>();
}

let reentrantHolds: AsyncLocalStorage<unknown> | undefined;

/** Where every ReentrantLock records the holds of the current task. */
export function reentrantHoldStorage<T>(): AsyncLocalStorage<T | undefined> | undefined {
  reentrantHolds ??= createAsyncStorage();
  return reentrantHolds as AsyncLocalStorage<T | undefined> | undefined;
}

/** Calls `fn` in the current async context, less its ReentrantLock holds. */
export function withoutReentrantHolds<A extends unknown[], T>(fn: (...args: A) => T, ...args: A): T {
  return reentrantHolds?.getStore() === undefined ? fn(...args) : reentrantHolds.run(undefined, fn, ...args);
}

/**
 * Makes a function that runs its argument in a microtask, in the async context of this call. It needs no
 * `AsyncLocalStorage`: an async function keeps its context across `await`. Pass it one function at a time.
 */
export function captureContext(): (fn: () => void) => void {
  let handOver: (fn: () => void) => void;
  async function runEach(): Promise<never> {
    for (;;) {
      const fn = await new Promise<() => void>((resolve) => {
        handOver = resolve;
      });
      fn();
    }
  }
  void runEach();
  return (fn) => handOver(fn);
}
