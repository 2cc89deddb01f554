import { describe, expect, test } from '@jest/globals';
import {
  checkFunction,
  checkInteger,
  checkLimit,
  checkNumber,
  checkOptions,
  checkWait,
  isThenable,
  textKey,
  weightOf,
} from '../../lib/core/check.js';
import { identify, identifyLock } from '../../lib/core/identity.js';

function thrownBy(call) {
  try {
    call();
  } catch (error) {
    return `${error.name}: ${error.message}`;
  }
}

describe('a bad argument is named, with its value', () => {
  const signal = new AbortController().signal;
  test.each<[string, () => unknown]>([
    ['TypeError: n must be a number, got "5"', () => checkNumber('n', '5')],
    ['TypeError: n must be a number, got 5', () => checkNumber('n', 5n)],
    ['TypeError: n must be a number, got Symbol(x)', () => checkNumber('n', Symbol('x'))],
    ['TypeError: n must be a number, got [object Object]', () => checkNumber('n', Object.create(null))],
    ['TypeError: n must be a number, got [object Function]', () => checkNumber('n', () => 1)],
    ['RangeError: n must be a number, got NaN', () => checkNumber('n', NaN)],
    ['RangeError: n must be at least 0, got -1', () => checkNumber('n', -1, 0)],
    ['RangeError: n must be an integer, got 1.5', () => checkInteger('n', 1.5)],
    ['RangeError: n must be an integer, got Infinity', () => checkInteger('n', Infinity)],
    ['RangeError: n must be an integer, got 9007199254740992', () => checkInteger('n', 2 ** 53)],
    ['RangeError: n must be at least 1, got 0', () => checkLimit('n', 0, 1)],
    ['TypeError: fn must be a function, got undefined', () => checkFunction('fn', undefined)],
    ['TypeError: options must be an options object, got 100', () => checkOptions(100)],
    ['TypeError: options must be an options object, got [object Array]', () => checkOptions([1])],
    ['TypeError: options must be an options object, got null', () => checkOptions(null)],
    ['TypeError: options must be an options object, got [object AbortSignal]', () => checkOptions(signal)],
    ['TypeError: options must be an options object, got 100', () => checkWait(100 as any)],
    ['TypeError: timeout must be a number, got "1s"', () => checkWait({ timeout: '1s' as any })],
    ['TypeError: signal must be an AbortSignal, got true', () => checkWait({ signal: true as any })],
    [
      'TypeError: signal must be an AbortSignal, got [object Object]',
      () => checkWait({ signal: { aborted: false } as any }),
    ],
    [
      'TypeError: signal must be an AbortSignal, got [object EventTarget]',
      () => checkWait({ signal: new EventTarget() as any }),
    ],
    ['RangeError: weight must be at least 0, got -1', () => weightOf({ weight: -1 })],
    ['TypeError: options must be an options object, got 2', () => weightOf(2 as any)],
    ['TypeError: name must be a string, got 1', () => identify('X', { name: 1 as any })],
    ['TypeError: options must be an options object, got "a"', () => identify('X', 'a' as any)],
    ['RangeError: maxWaiters must be at least 0, got -1', () => identifyLock('X', { maxWaiters: -1 })],
    ['TypeError: key must be a string or a finite number, got NaN', () => textKey(NaN)],
    ['TypeError: key must be a string or a finite number, got undefined', () => textKey(undefined)],
  ])('%s', (expected, call) => expect(thrownBy(call)).toBe(expected));
});

test('the edges of each range pass', () => {
  expect([checkNumber('n', 0, 0), checkNumber('n', -Infinity), checkInteger('n', -3)]).toEqual([
    0,
    -Infinity,
    -3,
  ]);
  expect([checkLimit('n', Infinity, 1), checkLimit('n', 1, 1)]).toEqual([Infinity, 1]);
  expect([weightOf(undefined), weightOf({}), weightOf({ weight: 0 })]).toEqual([1, 1, 0]);
  expect([textKey(''), textKey(1), textKey(-0)]).toEqual(['', '1', '0']);
  expect(identifyLock('X', { maxWaiters: 0 }).maxWaiters).toBe(0);
  expect(identifyLock('X', {}).maxWaiters).toBe(Infinity);
});

test('a null signal is no signal, and a polyfilled one passes', () => {
  const polyfilled = { aborted: false, addEventListener() {} };
  expect(thrownBy(() => checkWait({ signal: null as any }))).toBeUndefined();
  expect(thrownBy(() => checkWait({ signal: polyfilled as any }))).toBeUndefined();
});

test('a primitive is labelled by its kind, and its name if it has one', () => {
  expect([identify('Mutex').label, identify('Mutex', { name: 'a' }).label]).toEqual(['Mutex', 'Mutex "a"']);
});

test('only a callable then makes a thenable', () => {
  const values = [null, undefined, 1, { then: 1 }, { then() {} }];
  expect(values.map(isThenable)).toEqual([false, false, false, false, true]);
});
