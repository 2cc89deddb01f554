import { expect, test } from '@jest/globals';
import * as unpark from '../../lib/core/index.js';

test.each([
  ['TimeoutError', 'UNPARK_TIMEOUT'],
  ['OverloadError', 'UNPARK_OVERLOAD'],
  ['ClosedError', 'UNPARK_CLOSED'],
  ['CancellationError', 'UNPARK_CANCELLED'],
  ['IllegalStateError', 'UNPARK_ILLEGAL_STATE'],
  ['BrokenBarrierError', 'UNPARK_BROKEN_BARRIER'],
  ['DeadlockError', 'UNPARK_DEADLOCK'],
])('%s has its name and the stable code %s', (name, code) => {
  const error = new unpark[name]('why');
  expect(error).toBeInstanceOf(Error);
  expect(error).toMatchObject({ name, code, message: 'why' });
});

test('a timeout is in the wait phase unless it says otherwise', () => {
  expect([new unpark.TimeoutError().phase, new unpark.TimeoutError('', 'hold').phase]).toEqual([
    'wait',
    'hold',
  ]);
});
