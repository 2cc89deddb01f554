// Random trees of sections, checked against what the contract promises of any schedule.
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { type ReentrantGuard, ReentrantLock } from '../../lib/index.js';
import { flush } from '../support/async.js';

/** How a section is asked for: awaited, alongside its siblings, not awaited, or from work that lingers. */
type Start = 'nested' | 'parallel' | 'detached' | 'stray';

interface Plan {
  start: Start;
  ticks: number;
  viaGuard: boolean;
  ending: 'return' | 'throw' | 'release' | 'withdraw';
  /** Whether it waits on the condition before it starts its children. */
  waits: boolean;
  children: Plan[];
}

function plans(depth: number, waits: fc.Arbitrary<boolean>): fc.Arbitrary<Plan[]> {
  if (!depth) return fc.constant([]);
  const plan = fc.record<Plan>({
    start: fc.constantFrom('nested', 'parallel', 'detached', 'stray'),
    ticks: fc.nat(12),
    viaGuard: fc.boolean(),
    ending: fc.constantFrom('return', 'return', 'throw', 'release', 'withdraw'),
    waits,
    children: plans(depth - 1, waits),
  });
  return fc.array(plan, { maxLength: 3 });
}

/** The model's record of a section. It is `open` while others may nest in it. */
interface Section {
  parent: Section | undefined;
  open: boolean;
  ending?: boolean;
  guard?: ReentrantGuard;
  children: Section[];
}

const lineage = (section?: Section): Section[] => (section ? [section, ...lineage(section.parent)] : []);
const isBusy = (section: Section): boolean => section.open || section.children.some(isBusy);

async function play(roots: Plan[]) {
  const lock = new ReentrantLock();
  const condition = lock.newCondition();
  const faults: string[] = [];
  /** Sections in the part of their callback that needs the lock. */
  const working = new Set<Section>();
  /** The ticket of the last section to enter each line. */
  const served = new Map<Section | undefined, number>();
  let tickets = 0;
  let unfinished = 0;

  async function work(section: Section, ticks: number) {
    const mine = lineage(section);
    for (const other of working) if (!mine.includes(other)) faults.push('overlap');
    working.add(section);
    await flush(ticks);
    if (lock.holdCount !== mine.length) faults.push(`holdCount ${lock.holdCount} at depth ${mine.length}`);
    working.delete(section);
  }

  async function body(plan: Plan, section: Section) {
    await work(section, plan.ticks);
    if (plan.waits) {
      await condition.wait(section.guard!);
      await work(section, plan.ticks);
    }
    const together = [];
    for (const child of plan.children) {
      const done = request(child, section);
      if (child.start === 'nested') await done;
      if (child.start === 'parallel') together.push(done);
    }
    await Promise.all(together);
  }

  async function request(plan: Plan, origin: Section | undefined) {
    unfinished++;
    if (plan.start === 'stray') await flush(plan.ticks * 4);
    // The lock sees a callback's end a microtask late, and until then a request may go either way.
    while (lineage(origin).find(({ open, ending }) => open || ending)?.ending) await undefined;
    const parent = lineage(origin).find(({ open }) => open);
    const ticket = ++tickets;
    const section: Section = { parent, open: false, children: [] };
    const controller = new AbortController();
    const done = ((plan.viaGuard && origin?.guard) || lock).withLock(
      async (guard) => {
        Object.assign(section, { open: true, guard });
        parent?.children.push(section);
        if (served.get(parent)! > ticket) faults.push('overtaken');
        served.set(parent, ticket);
        await body(plan, section);
        section.open = false;
        section.ending = plan.ending !== 'release';
        void flush(1).then(() => (section.ending = false));
        if (plan.ending === 'release') guard.release();
        if (plan.ending === 'throw') throw 'planned';
      },
      { signal: controller.signal },
    );
    if (plan.ending === 'withdraw') void flush(plan.ticks).then(() => controller.abort('planned'));
    await done.catch((error) => error === 'planned' || faults.push(String(error)));
    if (isBusy(section)) faults.push('settled before its nested sections');
    unfinished--;
  }

  for (const plan of roots) void request(plan, undefined);
  for (let round = 0; unfinished && round < 500; round++) {
    if (condition.queueLength) {
      void lock.withLock(async () => {
        await work({ parent: undefined, open: true, children: [] }, 3);
        condition.signal();
      });
    }
    await flush(30);
  }
  await flush(200);
  expect({ faults, unfinished, isLocked: lock.isLocked, queued: lock.queueLength }).toEqual({
    faults: [],
    unfinished: 0,
    isLocked: false,
    queued: 0,
  });
}

test.each([
  ['no', fc.constant(false)],
  ['some', fc.boolean()],
])(
  'sections exclude siblings and outsiders, and all run in order, with %s Condition waits',
  async (_, waits) => {
    await fc.assert(fc.asyncProperty(plans(4, waits), play), {
      seed: 5,
      numRuns: 150,
    });
  },
);
