import { expect, test } from '@jest/globals';
import { Mutex } from '../../lib/index.js';
import { runScript } from '../support/child.js';

test('using releases at the end of the block', async () => {
  const mutex = new Mutex();
  {
    using _guard = await mutex.lock();
    expect(mutex.isLocked).toBe(true);
  }
  expect(mutex.isLocked).toBe(false);
  expect((await runScript(`import {Mutex} from 'unpark'; console.log(new Mutex().isLocked)`)).stdout).toBe(
    'false\n',
  );
});
