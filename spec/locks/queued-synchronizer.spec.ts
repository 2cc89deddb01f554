import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { QueuedSynchronizer } from '../../lib/index.js';
import { flush, listenerCount, track } from '../support/async.js';
import { described, failureOf, outcomeOf, thrownBy, valueOf } from '../support/outcome.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** An exclusive lock that is taken `arg` deep, and is free once all of that has been given back. */
class Deep extends QueuedSynchronizer {
  override state = 0;

  override tryAcquire(depth: number): boolean {
    if (this.state) return false;
    this.state = depth;
    return true;
  }

  override tryRelease(depth: number): boolean {
    return (this.state -= depth) === 0;
  }

  override isHeldExclusively(): boolean {
    return this.state > 0;
  }
}

/** A semaphore that starts empty, and cannot bear a request for 13. */
class Tokens extends QueuedSynchronizer {
  override state = 0;

  override tryAcquireShared(count: number): boolean {
    if (count === 13) throw new Error('unlucky');
    if (this.state < count) return false;
    this.state -= count;
    return true;
  }

  override tryReleaseShared(count: number): boolean {
    this.state += count;
    return count > 0;
  }
}

const statesOf = async (waits: { state: string }[]) => (await flush(), waits.map(({ state }) => state));

describe('acquiring and releasing', () => {
  test('state starts at 0', () => {
    expect(Reflect.get(new QueuedSynchronizer(), 'state')).toBe(0);
  });

  test('a release hands over to the first waiter, with its own argument, only when the hook says so', async () => {
    const lock = new Deep();
    expect(await valueOf(lock.acquire(2))).toBeUndefined();
    const waits = [track(lock.acquire(5)), track(lock.acquire())];
    expect([lock.release(), lock.state, lock.queueLength]).toEqual([false, 1, 2]);
    expect([lock.release(), lock.state, lock.queueLength]).toEqual([true, 5, 1]);
    expect(await statesOf(waits)).toEqual(['fulfilled', 'pending']);
    expect([lock.release(5), lock.state, lock.queueLength]).toEqual([true, 1, 0]);
  });

  test('a shared release goes down the line until one must stay, and nobody passes that one', async () => {
    const tokens = new Tokens();
    const waits = [undefined, 2, 5, 1].map((count) => track(tokens.acquireShared(count)));
    expect(tokens.releaseShared(6)).toBe(true);
    waits.push(track(tokens.acquireShared(1)));
    expect(await statesOf(waits)).toEqual(['fulfilled', 'fulfilled', 'pending', 'pending', 'pending']);
    tokens.releaseShared();
    expect([tokens.state, tokens.queueLength]).toEqual([4, 3]);
  });

  test('a release whose hook says no tries nobody', () => {
    const tokens = new Tokens();
    void tokens.acquireShared();
    tokens.state = 1;
    expect([tokens.releaseShared(0), tokens.queueLength]).toEqual([false, 1]);
  });

  test('a head that withdraws lets the next be tried at once', async () => {
    const tokens = new Tokens({ name: 'x' });
    const controller = new AbortController();
    tokens.releaseShared(2);
    const aborted = track(tokens.acquireShared(9, { signal: controller.signal }));
    const waits = [aborted, track(tokens.acquireShared()), track(tokens.acquireShared(9, { timeout: 10 }))];
    void tokens.acquireShared();
    controller.abort('why');
    expect([tokens.state, listenerCount(controller.signal)]).toEqual([1, 0]);
    await jest.advanceTimersByTimeAsync(10);
    expect([tokens.state, tokens.queueLength, aborted.error]).toEqual([0, 0, 'why']);
    expect(described(waits[2]!.error)).toBe(
      'TimeoutError: Timed out after 10 ms waiting for QueuedSynchronizer "x"',
    );
  });

  test('a signal aborted beforehand, or a bad argument, reaches no hook', async () => {
    const lock = new Deep();
    expect((await outcomeOf(lock.acquire(1, { signal: AbortSignal.abort('why') }))).error).toBe('why');
    expect(await failureOf(lock.acquire({ timeout: 5 } as any))).toBe(
      'TypeError: arg must be a number, got [object Object]',
    );
    expect(thrownBy(() => lock.release(NaN))).toBe('RangeError: arg must be a number, got NaN');
    expect(lock.state).toBe(0);
  });

  test('maxWaiters and cancelWaiters work as on any lock', async () => {
    const tokens = new Tokens({ maxWaiters: 1 });
    const queued = track(tokens.acquireShared());
    expect(await failureOf(tokens.acquireShared())).toMatch(/^OverloadError/);
    tokens.cancelWaiters('why');
    await flush();
    expect([queued.error, tokens.queueLength]).toEqual(['why', 0]);
  });
});

describe('a faulty hook', () => {
  test('rejects its own call, and does not throw from it', async () => {
    expect(await failureOf(new Tokens().acquireShared(13))).toBe('Error: unlucky');
  });

  test('fails the waiter that it was asked about, not the releaser or those behind', async () => {
    const tokens = new Tokens();
    const waits = [1, 13, 13, 1].map((count) => track(tokens.acquireShared(count, { timeout: 10 })));
    expect(tokens.releaseShared(2)).toBe(true);
    expect(await statesOf(waits)).toEqual(['fulfilled', 'rejected', 'rejected', 'fulfilled']);
    expect([described(waits[1]!.error), jest.getTimerCount()]).toEqual(['Error: unlucky', 0]);
  });

  test('does not overflow the stack by failing a long line', () => {
    const tokens = new Tokens();
    const unlucky = new Error();
    for (let i = 0; i < 10_000; i++) tokens.acquireShared(2).catch(() => {});
    tokens.tryAcquireShared = () => {
      throw unlucky;
    };
    tokens.releaseShared();
    expect(tokens.queueLength).toBe(0);
  });

  test.each([
    [-1, '-1'],
    [Promise.resolve(false), '[object Promise]'],
  ])('that answers %p is not taken for a yes', async (answer, shown) => {
    const tokens = new Tokens();
    tokens.tryAcquireShared = () => answer as any;
    expect(await failureOf(tokens.acquireShared())).toBe(
      `TypeError: the result of tryAcquireShared must be a boolean, got ${shown}`,
    );
  });

  test('that is missing is named', async () => {
    const bare = new QueuedSynchronizer();
    const missing = (hook: string) =>
      `IllegalStateError: Override ${hook} to use QueuedSynchronizer this way`;
    expect(await failureOf(bare.acquire())).toBe(missing('tryAcquire'));
    expect(await failureOf(bare.acquireShared())).toBe(missing('tryAcquireShared'));
    expect(thrownBy(() => bare.release())).toBe(missing('tryRelease'));
    expect(thrownBy(() => bare.releaseShared())).toBe(missing('tryReleaseShared'));
    expect(thrownBy(() => bare.newCondition().signal())).toBe(missing('isHeldExclusively'));
  });
});

describe('conditions', () => {
  function held(depth = 1) {
    const lock = new Deep();
    void lock.acquire(depth);
    return { lock, condition: lock.newCondition() };
  }

  test('wait releases the whole state, and has it back before it returns', async () => {
    const { lock, condition } = held(3);
    const waiting = track(condition.wait());
    expect([lock.state, condition.queueLength]).toEqual([0, 1]);
    await lock.acquire();
    condition.signal();
    expect([await statesOf([waiting]), condition.queueLength]).toEqual([['pending'], 0]);
    lock.release();
    expect([await statesOf([waiting]), lock.state]).toEqual([['fulfilled'], 3]);
  });

  test('signal moves one waiter to the line, and signalAll the rest', () => {
    const { lock, condition } = held();
    for (let i = 0; i < 3; i++) void (condition.wait(), lock.acquire());
    condition.signal();
    expect([condition.queueLength, lock.queueLength]).toEqual([2, 1]);
    condition.signalAll();
    expect([condition.queueLength, lock.queueLength]).toEqual([0, 3]);
  });

  test.each(['wait', 'waitFor'])('%s that times out rejects once the state is back', async (method) => {
    const { lock, condition } = held(2);
    const options = { timeout: 10 };
    const waiting = track(
      method === 'wait' ? condition.wait(options) : condition.waitFor(() => false, options),
    );
    await lock.acquire();
    await jest.advanceTimersByTimeAsync(10);
    expect(waiting.state).toBe('pending');
    lock.release();
    await flush();
    expect([waiting.error.name, lock.state]).toEqual(['TimeoutError', 2]);
  });

  test('waitFor does not release when its predicate holds', async () => {
    const { lock, condition } = held();
    await valueOf(condition.waitFor(() => true));
    expect(lock.state).toBe(1);
  });

  test('every use without the hold is refused', async () => {
    const lock = new Deep();
    const condition = lock.newCondition();
    const misuse = /^IllegalStateError: Hold the lock.* a Condition of QueuedSynchronizer$/;
    expect(await failureOf(condition.wait())).toMatch(misuse);
    expect(thrownBy(() => condition.signal())).toMatch(misuse);
    expect(thrownBy(() => condition.signalAll())).toMatch(misuse);
    expect([lock.state, condition.queueLength]).toEqual([0, 0]);
  });

  test('a tryRelease that does not free fails the wait, which leaves nothing queued', async () => {
    const { lock, condition } = held();
    lock.tryRelease = () => false;
    expect(await failureOf(condition.wait({ timeout: 10 }))).toBe(
      'IllegalStateError: tryRelease(state) must free QueuedSynchronizer for Condition.wait',
    );
    expect([condition.queueLength, jest.getTimerCount()]).toEqual([0, 0]);
  });

  test('a tryAcquire that throws on the way back fails that wait, and the line goes on', async () => {
    const { lock, condition } = held(2);
    const waiting = condition.wait();
    await lock.acquire();
    condition.signal();
    void lock.acquire(7);
    jest.spyOn(lock, 'tryAcquire').mockImplementationOnce(() => {
      throw new Error('no');
    });
    lock.release();
    expect([await failureOf(waiting), lock.state, lock.queueLength]).toEqual(['Error: no', 7, 0]);
  });
});

test.each([true, false])('a hook that releases, then answers %s, serves each waiter once', async (takes) => {
  class Tickets extends QueuedSynchronizer {
    taken = 0;
    refilled = false;

    override tryAcquireShared(): boolean {
      if (!this.state) return false;
      const refills = !this.refilled;
      const answer = takes || !refills;
      if (answer) [this.state, this.taken] = [this.state - 1, this.taken + 1];
      this.refilled = true;
      if (refills) this.releaseShared();
      return answer;
    }

    override tryReleaseShared(): boolean {
      this.state++;
      return true;
    }
  }
  const tickets = new Tickets();
  const waits = [track(tickets.acquireShared()), track(tickets.acquireShared())];
  tickets.releaseShared();
  await flush();
  expect([tickets.taken, ...waits.map(({ state }) => state)]).toEqual([2, 'fulfilled', 'fulfilled']);
});
