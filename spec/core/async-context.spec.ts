import { AsyncLocalStorage } from 'node:async_hooks';
import { afterEach, expect, jest, test } from '@jest/globals';
import { createAsyncStorage, withoutReentrantHolds } from '../../lib/core/async-context.js';
import { hostProcess } from '../../lib/core/platform.js';
import { ReentrantLock } from '../../lib/locks/index.js';

afterEach(() => void jest.restoreAllMocks());

test('code can run without the holds around it, and with the rest of its context', async () => {
  expect(withoutReentrantHolds(() => 'before any lock exists')).toBe('before any lock exists');
  const lock = new ReentrantLock();
  const request = createAsyncStorage();
  const look = () => [lock.holdCount, request.getStore()];
  const seen = await request.run('id', () => lock.withLock(() => [withoutReentrantHolds(look), look()]));
  expect(seen).toEqual([
    [0, 'id'],
    [1, 'id'],
  ]);
  request.disable();
});

test("a bundler's stand-in for process gives no storage, and no error", () => {
  const { getBuiltinModule } = process;
  process.getBuiltinModule = undefined;
  try {
    expect(createAsyncStorage()).toBeUndefined();
  } finally {
    process.getBuiltinModule = getBuiltinModule;
  }
});

test('where the functions of process throw, the storage is the global one, if there is one', () => {
  jest.spyOn(process, 'getBuiltinModule').mockImplementation(() => {
    throw new Error('not supported in the Edge Runtime');
  });
  expect(createAsyncStorage()).toBeUndefined();
  Object.assign(globalThis, { AsyncLocalStorage });
  try {
    expect(createAsyncStorage()).toBeInstanceOf(AsyncLocalStorage);
  } finally {
    delete (globalThis as any).AsyncLocalStorage;
  }
});

test.each([undefined, { env: {}, on() {} }])('a process of %j is none', (stub) => {
  const real = process;
  globalThis.process = stub as any;
  try {
    expect(hostProcess()).toBeUndefined();
  } finally {
    globalThis.process = real;
  }
});
