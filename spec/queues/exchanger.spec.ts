import { expect, it } from '@jest/globals';
import { Exchanger } from '../../lib/queues/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import { abortingAfter, advance, failed, fulfilled, pending, rejected, useFakeClock } from './support.js';

useFakeClock();

it('pairs callers in order of arrival, and swaps any values', async () => {
  const exchanger = new Exchanger();
  const calls = ['a', undefined, null, Promise.resolve(0), 'e'].map((value) =>
    track(exchanger.exchange(value)),
  );
  await flush();
  expect(calls).toEqual([fulfilled(undefined), fulfilled('a'), fulfilled(0), fulfilled(null), pending]);
});

it('gives nobody the value of a caller that timed out', async () => {
  const exchanger = new Exchanger({ name: 'buffers' });
  const calls = [track(exchanger.exchange('a', { timeout: 10 }))];
  await advance(10);
  calls.push(track(exchanger.exchange('b', { timeout: 0 })), track(exchanger.exchange('c')));
  calls.push(track(exchanger.exchange('d', { timeout: 0 })));
  await flush();
  const timedOut = (ms: number) =>
    failed('TimeoutError', `Timed out after ${ms} ms waiting for a partner at Exchanger "buffers"`);
  expect(calls).toEqual([timedOut(10), timedOut(0), fulfilled('d'), fulfilled('c')]);
});

it('does not pair with a caller that has yet to hear of its abort', async () => {
  const exchanger = new Exchanger();
  const controller = abortingAfter(() => calls.push(track(exchanger.exchange('b'))));
  const calls = [track(exchanger.exchange('a', { signal: controller.signal }))];
  controller.abort('stop');
  await flush();
  expect(calls).toEqual([rejected('stop'), pending]);
});

it('does not undo a swap for an abort in the same tick', async () => {
  const exchanger = new Exchanger();
  const controller = new AbortController();
  const calls = ['a', 'b'].map((value) => track(exchanger.exchange(value, { signal: controller.signal })));
  expect(listenerCount(controller.signal)).toBe(0);
  controller.abort();
  await flush();
  expect(calls).toEqual([fulfilled('b'), fulfilled('a')]);
});

it('leaves a waiting partner alone when a call is aborted beforehand or malformed', async () => {
  const exchanger = new Exchanger();
  const options = [undefined, { signal: AbortSignal.abort('stop') }, 100 as any];
  const calls = options.map((each) => track(exchanger.exchange('a', each)));
  await flush();
  expect(calls).toEqual([pending, rejected('stop'), failed('TypeError')]);
});
