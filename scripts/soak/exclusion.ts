// Whatever is held: nobody may be inside beyond the capacity, and all of it must come back.
import assert from 'node:assert/strict';
import {
  createLimiter,
  type Guard,
  KeyedMutex,
  Mutex,
  ReadWriteLock,
  ReentrantLock,
  Semaphore,
  StampedLock,
  type WaitOptions,
} from 'unpark';
import { type Chaos, GAVE_UP } from './chaos.js';
import { repeat, type Workload } from './workload.js';

const TASKS = 12;
const CAPACITY = 4;

type Body = () => Promise<void>;
type Enter = (body: Body, options: WaitOptions | undefined) => Promise<unknown>;

async function guarded(acquired: Promise<Guard>, body: Body): Promise<void> {
  const guard = await acquired;
  await body();
  guard.release();
}

/** @param ways The ways in, each with the share of `CAPACITY` that it takes. */
function exclusion(
  chaos: Chaos,
  name: string,
  ways: [weight: number, enter: Enter][],
  isIdle: () => boolean,
): Workload {
  let inside = 0;
  async function visit(): Promise<void> {
    const [weight, enter] = ways[chaos.below(ways.length)]!;
    let runs = 0;
    const outcome = await chaos.attempt((options) =>
      enter(async () => {
        runs++;
        assert.ok((inside += weight) <= CAPACITY, `${name} let too many in`);
        await chaos.work();
        inside -= weight;
      }, options),
    );
    assert.ok(runs === (outcome === GAVE_UP ? 0 : 1), `${name} ran a section that was rejected, or not once`);
  }
  return {
    name,
    async run(operations) {
      await repeat(operations, TASKS, visit);
      assert.ok(isIdle(), `${name} is still held or waited for`);
    },
  };
}

/** Transfers between accounts, whose keys are new in every round. An overlap would make or lose money. */
function bank(chaos: Chaos): Workload {
  const locks = new KeyedMutex<number>();
  let firstKey = 0;
  return {
    name: 'KeyedMutex',
    async run(operations) {
      const balances = new Array<number>(operations + 8).fill(0);
      let oldest = 0;
      await repeat(operations, TASKS, () => {
        // The busy accounts drift, so that most keys are used for a moment and then never again.
        const [from, to] = [oldest + chaos.below(8), oldest++ + chaos.below(8)];
        const transfer = async (): Promise<void> => {
          const [source, target] = [balances[from]!, balances[to]!];
          await chaos.work();
          if (from !== to) [balances[from], balances[to]] = [source - 1, target + 1];
        };
        return chaos.attempt((options) =>
          from === to
            ? guarded(locks.lock(firstKey + from, options), transfer)
            : locks.withLocks([firstKey + from, firstKey + to], transfer, options),
        );
      });
      firstKey += balances.length;
      assert.equal(
        balances.reduce((sum, balance) => sum + balance),
        0,
        'KeyedMutex let transfers overlap',
      );
      assert.equal(locks.size + locks.queueLength, 0, 'KeyedMutex still has keys or waiters');
    },
  };
}

export function exclusionWorkloads(chaos: Chaos): Workload[] {
  const mutex = new Mutex();
  const semaphore = new Semaphore(CAPACITY);
  const limit = createLimiter(CAPACITY);
  const readWrite = new ReadWriteLock();
  const stamped = new StampedLock();
  const reentrant = new ReentrantLock();
  // Any number of readers fit together, and none fits beside a writer.
  const READ = 1 / 16;
  return [
    exclusion(
      chaos,
      'Mutex',
      [
        [CAPACITY, (body, options) => guarded(mutex.lock(options), body)],
        [CAPACITY, (body, options) => mutex.withLock(body, { ...options, priority: chaos.below(3) })],
      ],
      () => !mutex.isLocked && mutex.queueLength === 0,
    ),
    exclusion(
      chaos,
      'Semaphore',
      [
        [1, (body, options) => guarded(semaphore.acquire(options), body)],
        [3, (body, options) => semaphore.withPermit(body, { ...options, weight: 3 })],
      ],
      () => semaphore.availablePermits === CAPACITY && semaphore.queueLength === 0,
    ),
    exclusion(
      chaos,
      'createLimiter',
      [
        [1, (body, options) => (options ? limit.run(body, options) : limit(body))],
        [
          2,
          (body, options) =>
            limit.run(({ signal }) => (assert.ok(signal), body()), { ...options, weight: 2 }),
        ],
      ],
      () => limit.activeCount + limit.pendingCount === 0,
    ),
    exclusion(
      chaos,
      'ReadWriteLock',
      [
        [READ, (body, options) => guarded(readWrite.readLock.lock(options), body)],
        [
          READ,
          (body, options) =>
            guarded(
              readWrite.writeLock.lock(options).then((guard) => guard.downgrade()),
              body,
            ),
        ],
        [CAPACITY, (body, options) => readWrite.writeLock.withLock(body, options)],
      ],
      () => !readWrite.isWriteLocked && readWrite.readLockCount + readWrite.queueLength === 0,
    ),
    exclusion(
      chaos,
      'StampedLock',
      [
        [
          READ,
          (body, options) =>
            stamped.readLock(options).then((stamp) => body().then(() => stamped.unlock(stamp))),
        ],
        [
          CAPACITY,
          (body, options) =>
            stamped.writeLock(options).then((stamp) => body().then(() => stamped.unlock(stamp))),
        ],
      ],
      () => !stamped.isWriteLocked && stamped.readLockCount + stamped.queueLength === 0,
    ),
    exclusion(
      chaos,
      'ReentrantLock',
      [
        [CAPACITY, (body, options) => reentrant.withLock(body, options)],
        [CAPACITY, (body, options) => reentrant.withLock(() => reentrant.withLock(body, options), options)],
      ],
      () => !reentrant.isLocked && reentrant.queueLength === 0,
    ),
    bank(chaos),
  ];
}
