import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import fc from 'fast-check';
import { type Guard, ReadWriteLock, StampedLock, type WriteGuard } from '../../lib/index.js';
import { flush, listenerCount, track, type Tracked } from '../support/async.js';
import { thrownBy, valueOf } from '../support/outcome.js';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

const cannotDowngrade = 'IllegalStateError: Only a write guard that has not been released can downgrade';

describe.each([
  {
    title: 'ReadWriteLock',
    make: (owner = new ReadWriteLock()) => ({ owner, readLock: owner.readLock, writeLock: owner.writeLock }),
  },
  {
    title: "StampedLock's views",
    make: (owner = new StampedLock()) => ({ owner, ...owner.asReadWriteLock() }),
  },
])('$title', ({ make }) => {
  function setUp() {
    const subject = make();
    const { owner } = subject;
    return { ...subject, state: () => [owner.readLockCount, owner.isWriteLocked, owner.queueLength] };
  }

  test('readers share, and a writer waits for the last of them', () => {
    const { readLock, writeLock, state } = setUp();
    expect(state()).toEqual([0, false, 0]);
    const readers = [readLock.tryLock()!, readLock.tryLock()!];
    void writeLock.lock();
    expect(state()).toEqual([2, false, 1]);
    readers[0]!.release();
    expect(state()).toEqual([1, false, 1]);
    readers[1]!.release();
    expect(state()).toEqual([0, true, 0]);
  });

  test('neighbouring readers enter together, and those behind a writer do not', () => {
    const { readLock, writeLock, state } = setUp();
    const writer = writeLock.tryLock()!;
    for (const side of [readLock, readLock, writeLock, readLock]) void side.lock();
    writer.release();
    expect(state()).toEqual([2, false, 2]);
  });

  test('a writer that aborts lets the readers behind it join the one that reads', () => {
    const { readLock, writeLock, state } = setUp();
    const controller = new AbortController();
    readLock.tryLock();
    track(writeLock.lock({ signal: controller.signal }));
    void readLock.lock();
    expect(state()).toEqual([1, false, 2]);
    controller.abort();
    expect(state()).toEqual([2, false, 0]);
  });

  test('cancelWaiters does not let a reader in because the writer ahead went first', () => {
    const { owner, readLock, writeLock, state } = setUp();
    readLock.tryLock();
    track(writeLock.lock());
    track(readLock.lock());
    owner.cancelWaiters();
    expect(state()).toEqual([1, false, 0]);
  });

  test('a downgrade lets no waiting writer in between', () => {
    const { writeLock, state } = setUp();
    const writer = writeLock.tryLock()!;
    void writeLock.lock();
    const reader = writer.downgrade();
    writer.release();
    expect([writer.released, reader.released, state()]).toEqual([true, false, [1, false, 1]]);
    reader.release();
    expect(state()).toEqual([0, true, 0]);
  });

  test('a downgrade lets the readers at the head in', () => {
    const { readLock, writeLock, state } = setUp();
    const writer = writeLock.tryLock()!;
    for (const side of [readLock, writeLock, readLock]) void side.lock();
    writer.downgrade();
    expect(state()).toEqual([2, false, 2]);
  });

  test('the read guard of a downgrade outlives withLock', async () => {
    const { writeLock, state } = setUp();
    const reader = await valueOf(writeLock.withLock((guard) => guard.downgrade()));
    expect(state()).toEqual([1, false, 0]);
    reader.release();
    expect(state()).toEqual([0, false, 0]);
  });

  test.each(['abort', 'release'])(
    "a downgraded guard follows the caller's signal until its %s",
    async (end) => {
      const controller = new AbortController();
      const writer = await setUp().writeLock.lock({ signal: controller.signal });
      const { signal } = writer;
      const reader = writer.downgrade();
      if (end === 'release') reader.release();
      else controller.abort();
      expect([reader.signal.aborted, signal.aborted]).toEqual([end === 'abort', end === 'abort']);
      expect(listenerCount(controller.signal)).toBe(0);
    },
  );

  test('a released guard and a read guard cannot downgrade, and change nothing', () => {
    const { writeLock, state } = setUp();
    const writer = writeLock.tryLock()!;
    const reader = writer.downgrade() as WriteGuard;
    expect(thrownBy(() => writer.downgrade())).toBe(cannotDowngrade);
    expect(thrownBy(() => reader.downgrade())).toBe(cannotDowngrade);
    expect(state()).toEqual([1, false, 0]);
  });

  test('readers and writers with withdrawals are served as a list says, and none is left out', async () => {
    interface Request {
      writes: boolean;
      deadline: number;
      state: Tracked<Guard>['state'];
      controller: AbortController;
      actual: Tracked<Guard>;
    }
    const action = fc.constantFrom('read', 'read', 'write', 'try', 'release', 'downgrade', 'abort', 'tick');
    const steps = fc.array(fc.tuple(action, fc.nat(9)), { maxLength: 40, size: 'max' });
    const property = fc.asyncProperty(steps, async (steps) => {
      const { readLock, writeLock, state } = setUp();
      const requests: Request[] = [];
      const holders: Request[] = [];
      let time = 0;
      const line = () => requests.filter(({ state }) => state === 'pending');
      const admits = (writes: boolean) => holders.every((holder) => !writes && !holder.writes);
      const serve = () => {
        for (let head; (head = line()[0]) && admits(head.writes); holders.push(head))
          head.state = 'fulfilled';
      };
      const withdraw = (request: Request | undefined) => {
        if (request?.state === 'pending') request.state = 'rejected';
        serve();
      };

      async function play(action: string, n: number) {
        if (action === 'read' || action === 'write') {
          const writes = action === 'write';
          const controller = new AbortController();
          const timeout = n < 5 ? n : Infinity;
          const actual = track((writes ? writeLock : readLock).lock({ signal: controller.signal, timeout }));
          requests.push({ writes, deadline: time + timeout, state: 'pending', controller, actual });
          serve();
          if (!timeout) withdraw(requests.at(-1));
        } else if (action === 'try') {
          const guard = (n % 2 ? writeLock : readLock).tryLock();
          expect(!!guard).toBe(!line().length && admits(n % 2 === 1));
          guard?.release();
        } else if (action === 'release' && holders.length) {
          holders.splice(n % holders.length, 1)[0]!.actual.value.release();
        } else if (action === 'downgrade' && holders[0]?.writes) {
          holders[0].actual.value = (holders[0].actual.value as WriteGuard).downgrade();
          holders[0].writes = false;
        } else if (action === 'abort') {
          const request = requests.at(-1 - n);
          request?.controller.abort();
          withdraw(request);
        } else if (action === 'tick') {
          jest.advanceTimersByTime(1);
          time++;
          for (const request of line()) if (request.deadline <= time) withdraw(request);
        }
        serve();
        await flush(3);
        const readers = holders.filter(({ writes }) => !writes).length;
        expect([state(), requests.map(({ actual }) => actual.state)]).toEqual([
          [readers, holders.length > readers, line().length],
          requests.map(({ state }) => state),
        ]);
      }

      for (const step of steps) await play(...step);
      while (holders.length) await play('release', 0);
      expect([state(), jest.getTimerCount()]).toEqual([[0, false, 0], 0]);
    });
    await fc.assert(property, { seed: 5, numRuns: 100 });
  });
});
