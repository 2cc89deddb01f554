import { expectEqual, timeGrowth, timePerOperation } from '../harness/measure.js';
import { type Figures, ourFigure, speedup, type Workload } from '../harness/workload.js';

/** Each process loads one of these, so its functions are inlined at their call sites. */
interface AnyReadWriteLock<Token = unknown> {
  read(): Promise<Token>;
  write(): Promise<Token>;
  release(token: Token): void;
}

const TASKS = 100;
const TURNS = 100;

/**
 * Every tenth turn writes. A write is half done across its await, so a reader that overlaps it sees an
 * odd version, and a writer that does loses an update.
 */
function mostlyReads(lock: AnyReadWriteLock, excludes: boolean = true): Promise<Figures> {
  return timePerOperation(TASKS * TURNS, async () => {
    let version = 0;
    let torn = 0;
    const task = async (_: unknown, id: number): Promise<void> => {
      for (let turn = 0; turn < TURNS; turn++) {
        const writes = (id + turn) % 10 === 0;
        const token = await (writes ? lock.write() : lock.read());
        const seen = writes ? version++ : version;
        await undefined;
        if (writes) version = excludes ? seen + 2 : version + 1;
        else if (excludes && (seen % 2 || seen !== version)) torn++;
        lock.release(token);
      }
    };
    await Promise.all(Array.from({ length: TASKS }, task));
    expectEqual('torn reads', torn, 0);
    expectEqual('writes', version / 2, (TASKS * TURNS) / 10);
  });
}

interface AnyLatch {
  wait(): Promise<void>;
  countDown(): void;
}

/**
 * Parks a crowd and wakes it. `ns` and `growth` cover both steps; `wakeNs` and `wakeGrowth` run from the
 * count down until the last waiter has resumed.
 */
async function wakeCrowd(makeLatch: () => AnyLatch): Promise<Figures> {
  const [small, large] = [100_000, 1_000_000];
  const wakings: Record<number, number[]> = { [small]: [], [large]: [] };
  const figures = await timeGrowth(small, large, async (waiters) => {
    const latch = makeLatch();
    let woken = 0;
    const wake = (): void => void woken++;
    for (let i = 0; i < waiters; i++) void latch.wait().then(wake);
    const last = latch.wait();
    const start = performance.now();
    latch.countDown();
    await last;
    wakings[waiters]!.push(((performance.now() - start) * 1e6) / waiters);
    expectEqual('woken', woken, waiters);
  });
  const meanAt = (size: number): number =>
    wakings[size]!.reduce((sum, ns) => sum + ns) / wakings[size]!.length;
  return { ...figures, wakeNs: meanAt(large), wakeGrowth: meanAt(large) / meanAt(small) };
}

export const workloads: Workload[] = [
  {
    id: 'read-write',
    title: 'Read-write lock: 100 tasks, 90% reads',
    contenders: {
      async unpark() {
        const { readLock, writeLock } = new (await import('unpark')).ReadWriteLock();
        return mostlyReads({
          read: () => readLock.lock(),
          write: () => writeLock.lock(),
          release: (guard: import('unpark').Guard) => guard.release(),
        });
      },
      async 'unpark StampedLock'() {
        const lock = new (await import('unpark')).StampedLock();
        return mostlyReads({
          read: () => lock.readLock(),
          write: () => lock.writeLock(),
          release: (stamp: number) => lock.unlock(stamp),
        });
      },
      async '@rocicorp/lock'() {
        const lock = new (await import('@rocicorp/lock')).RWLock();
        return mostlyReads({
          read: () => lock.read(),
          write: () => lock.write(),
          release: (release: () => void) => release(),
        });
      },
      floor: () =>
        mostlyReads({ read: () => Promise.resolve(), write: () => Promise.resolve(), release() {} }, false),
    },
    goals: [speedup(1.5)],
  },
  {
    id: 'latch-crowd',
    title: 'A million waiters on one latch',
    contenders: {
      async unpark() {
        const { CountDownLatch } = await import('unpark');
        return wakeCrowd(() => new CountDownLatch(1));
      },
      // A promise for each waiter, as any wait that can be withdrawn needs.
      floor: () =>
        wakeCrowd(() => {
          const resolvers: (() => void)[] = [];
          return {
            wait: () => new Promise((resolve) => resolvers.push(resolve)),
            countDown: () => resolvers.forEach((resolve) => resolve()),
          };
        }),
    },
    goals: [
      // Linear time makes these 1, and quadratic time 10. Parking is mostly the collector's work, of which
      // the smaller crowd escapes some by dying young.
      ourFigure('wakeGrowth', 'time to wake a waiter, 1,000,000 over 100,000', 2),
      ourFigure('growth', 'time to park and wake a waiter, 1,000,000 over 100,000'),
    ],
  },
];
