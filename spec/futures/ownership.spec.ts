// What a TaskGroup waits for, and what it stops, when a child or the body returns a future.
import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { BlockingQueue, CompletableFuture, createLimiter, sleep, TaskGroup } from '../../lib/index.js';
import { flush, track } from '../support/async.js';
import { advance } from '../support/time.js';
import { pending, untilAborted } from './support.js';

const { allOf, anyOf, completedFuture, delayedExecutor, from, supplyAsync } = CompletableFuture;
type Future = CompletableFuture<unknown>;

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** Futures of work that takes 100 ms, whatever happens to them. */
const futures: Record<string, () => Future> = {
  'a supplier': () => supplyAsync(() => sleep(100)),
  'a chain on a supplier': () => supplyAsync(() => sleep(100)).thenApply(String),
  'a stage that returned a promise': () => completedFuture().thenCompose(() => sleep(100)),
  'an async stage': () => completedFuture().thenComposeAsync(() => sleep(100)),
  'work that a later stage starts': () =>
    supplyAsync(() => sleep(5)).thenCompose(() => supplyAsync(() => sleep(95)).thenApply(String)),
  'work that a supplier starts': () => supplyAsync(() => supplyAsync(() => sleep(100)).copy()),
  'something else': () => (supplyAsync(() => sleep(100)), from(sleep(20))),
  'two inputs': () => allOf([supplyAsync(() => sleep(100)), sleep(50)]),
};

const endings: Record<string, (group: TaskGroup, make: () => Future) => unknown> = {
  'the child is cancelled': (group, make) => sleep(10).then(cancelOf(group.spawn(make), false)),
  'the child is cancelled upstream': (group, make) => sleep(10).then(cancelOf(group.spawn(make), true)),
  'the child times out': (group, make) => void group.spawn(make).orTimeout(10),
  'the child is completed by hand': (group, make) => {
    const child = group.spawn(make);
    return sleep(10).then(() => child.complete(1));
  },
  'that future times out': (group, make) => void group.spawn(() => make().orTimeout(10)),
  'that future times out upstream': (group, make) =>
    void group.spawn(() => make().orTimeout(10, { upstream: true })),
  'that future falls back': (group, make) => void group.spawn(() => make().completeOnTimeout(1, 10)),
  'a later stage recovers': (group, make) =>
    void group.spawn(() => make().orTimeout(10).exceptionally(String)),
  "it is the body's, and times out": (_group, make) => make().orTimeout(10),
};
const cancelOf = (future: Future, upstream: boolean) => () => future.cancel({ upstream });

describe.each(Object.keys(futures))('a child returns the future of %s', (future) => {
  test.each(Object.keys(endings))('run waits for the work when %s', async (ending) => {
    const run = track(TaskGroup.run((group) => endings[ending]!(group, futures[future]!)));
    await advance(99);
    expect(run.state).toBe('pending');
    await advance(1);
    expect(run.state).not.toBe('pending');
  });
});

test('upstream, it reaches the work of a future that a stage went on with later', async () => {
  const chain = () => supplyAsync(() => sleep(5)).thenCompose(() => supplyAsync(() => sleep(95)));
  const run = track(TaskGroup.run((group) => group.spawn(() => chain().orTimeout(10, { upstream: true }))));
  await advance(99);
  expect(run.state).toBe('pending');
  await advance(1);
  expect(run.error.name).toBe('TimeoutError');
});

test('that work keeps its place under concurrency, and its own future settles on time', async () => {
  const next = jest.fn();
  let child!: Future;
  const body = (group: TaskGroup) => {
    child = group.spawn(() => supplyAsync(() => sleep(100)).completeOnTimeout(undefined, 10));
    group.spawn(next);
  };
  track(TaskGroup.run(body, { concurrency: 1 }));
  await advance(99);
  expect([child.state, next.mock.calls.length]).toEqual(['fulfilled', 0]);
  await advance(1);
  expect(next).toHaveBeenCalled();
});

const never = () => new Promise(() => {});

const copyOf = (shared: Future) => () => shared.copy();
const childrenOfSharedWork: Record<string, () => () => Future> = {
  'a shared future whose copy times out': () => {
    const copy = copyOf(supplyAsync(never));
    return () => copy().completeOnTimeout(1, 10);
  },
  'the loser of a race': () => () => anyOf([supplyAsync(never), sleep(10)]),
  'a future that timed out earlier': () => {
    const stale = from<unknown>(never()).completeOnTimeout(1, 0);
    return () => stale;
  },
  'a timed-out source that others depend on': () => {
    const copy = copyOf(from<unknown>(never()).completeOnTimeout(1, 10));
    copy();
    return copy;
  },
};

test.each(Object.entries(childrenOfSharedWork))(
  'run does not wait for the work of %s',
  async (_name, make) => {
    const child = make();
    const run = track(TaskGroup.run((group) => void group.spawn(child)));
    await advance(10);
    await flush();
    expect(run.state).toBe('fulfilled');
  },
);

const boom = new Error('boom');

/** Runs a group with one child, which has been called when this resolves. */
async function start(fn: () => unknown, options?: { concurrency: number }) {
  const controller = new AbortController();
  let group!: TaskGroup;
  let child!: Future;
  const body = (given: TaskGroup) => {
    group = given;
    child = group.spawn(fn);
  };
  const run = track(TaskGroup.run(body, { ...options, signal: controller.signal }));
  await flush();
  return { run, group, child, abort: () => controller.abort(boom) };
}
type Started = Awaited<ReturnType<typeof start>>;

/** A supplier that runs until its signal aborts, and shows that signal. */
function endless() {
  const work = {
    signal: undefined as AbortSignal | undefined,
    start: (): Future => supplyAsync((context) => ((work.signal = context.signal), untilAborted(context))),
  };
  return work;
}

const givingUp: [string, (started: Started) => unknown, { run: string; child: string }][] = [
  ['is cancelled', ({ child }) => child.cancel(), { run: 'fulfilled', child: 'cancelled' }],
  ['times out', ({ child }) => child.orTimeout(0), { run: 'rejected', child: 'rejected' }],
  ['falls back', ({ child }) => child.completeOnTimeout(1, 0), { run: 'fulfilled', child: 'fulfilled' }],
  ['is in a group that aborts', ({ abort }) => abort(), { run: 'rejected', child: 'rejected' }],
];

describe.each(givingUp)('when a child %s', (_name, giveUp, expected) => {
  async function expectEnd(started: Started) {
    giveUp(started);
    await flush(200);
    expect({ run: started.run.state, child: started.child.state }).toEqual(expected);
  }

  test.each<[string, () => Future]>([
    ['a future that nobody completes', pending],
    ['a promise given to from', () => from(never())],
    ['a promise given to allOf', () => allOf([never()])],
    ['a supplier that returned a bare future', () => supplyAsync(() => pending())],
    ['a stage that was completed with a promise', () => completedWith(never())],
  ])('run does not wait for %s, which stays as it is', async (_name, make) => {
    let returned!: Future;
    await expectEnd(await start(() => (returned = make())));
    expect(returned.state).toBe('pending');
  });

  test('its take is withdrawn at once, so an item that comes in the same tick stays in the queue', async () => {
    const queue = new BlockingQueue();
    const started = await start(() => supplyAsync(({ signal }) => queue.take({ signal })).thenApply(String));
    giveUp(started);
    queue.offer('item');
    await expectEnd(started);
    expect(queue.size).toBe(1);
  });

  test.each<[string, (start: () => Future) => Future]>([
    ['at the head of its chain', (start) => start().thenApply(String).copy()],
    ['that a stage started', (start) => supplyAsync(() => 1).thenCompose(start)],
    ['that a supplier started', (start) => supplyAsync(start)],
    [
      'behind an earlier timeout',
      (start) =>
        start()
          .copy()
          .completeOnTimeout(1, 0)
          .thenCompose(() => pending()),
    ],
    ['that lost a race', (start) => anyOf([start(), 1]).thenCompose(() => pending())],
    ['that a supplier awaits', (start) => supplyAsync(async () => await start())],
    ['inside Promise.all', (start) => from(Promise.all([start()]))],
    ['beside the returned future', (start) => (start(), pending())],
    ['that the child itself listens to', (start) => (start().catch(String), pending())],
  ])('the signal of work %s aborts', async (_name, make) => {
    const work = endless();
    await expectEnd(await start(() => make(work.start)));
    expect(work.signal!.aborted).toBe(true);
  });

  test('work that has not begun is cancelled, wherever it waits', async () => {
    const executor = createLimiter(1);
    executor.pause();
    const fn = jest.fn();
    let stages!: Future[];
    const make = () => {
      stages = [
        supplyAsync(fn, { executor }),
        supplyAsync(fn, { executor: delayedExecutor(50) }),
        pending().thenApplyAsync(fn),
        endless().start().handleAsync(fn),
      ];
      return allOf(stages);
    };
    await expectEnd(await start(make));
    executor.resume();
    await advance(50);
    expect({ calls: fn.mock.calls, states: stages.map(({ state }) => state) }).toEqual({
      calls: [],
      states: Array(4).fill('cancelled'),
    });
  });

  test('plain stages still clean up, and run waits for them', async () => {
    const started = await start(() =>
      endless()
        .start()
        .exceptionallyCompose(() => sleep(30)),
    );
    giveUp(started);
    await advance(29);
    expect(started.run.state).toBe('pending');
    await advance(1);
    expect(started.run.state).toBe(expected.run);
  });

  test.each(['exceptionally', 'exceptionallyCompose', 'handle', 'whenComplete'] as const)(
    'a retry loop through %s ends',
    async (method) => {
      const supplier = jest.fn(untilAborted);
      const attempt = (): Future => (supplyAsync(supplier) as any)[method](attempt);
      await expectEnd(await start(attempt));
      expect(supplier).toHaveBeenCalledTimes(1);
    },
  );

  test('work made outside is neither aborted nor waited for, and keeps nothing of the child', async () => {
    const work = endless();
    const outside = work.start();
    await expectEnd(await start(() => outside));
    expect({ aborted: work.signal!.aborted, dependents: outside.numberOfDependents }).toEqual({
      aborted: false,
      dependents: 0,
    });
  });

  test('work that an outside stage starts is not its own, though the child completed the input', async () => {
    const [work, input] = [endless(), pending()];
    input.thenCompose(work.start);
    await expectEnd(await start(() => (input.complete(1), pending())));
    expect(work.signal!.aborted).toBe(false);
  });

  test('a supplier that it gave to an outside future is left alone', async () => {
    const outside = pending();
    await expectEnd(await start(() => outside.completeAsync(untilAborted)));
    expect(outside.state).toBe('pending');
  });

  test.each<[string, (shared: Future) => PromiseLike<unknown>]>([
    ['a stage', (shared) => shared.thenApply(String)],
    ['an await', async (shared) => await shared],
    ['a get', (shared) => shared.get()],
  ])('work that %s outside depends on is spared, with all that leads to it', async (_name, depend) => {
    const step = () => supplyAsync(({ signal }) => sleep(10, { signal }).then(() => 'loaded'));
    const unshared = endless();
    let shared!: Future;
    const started = await start(() => {
      shared = step()
        .thenComposeAsync(step)
        .thenCompose(() => step().then((value) => value));
      return allOf([shared, unshared.start()]);
    });
    const outside = track(depend(shared));
    await flush();
    giveUp(started);
    await advance(30);
    expect({ value: outside.value, run: started.run.state, aborted: unshared.signal!.aborted }).toEqual({
      value: 'loaded',
      run: expected.run,
      aborted: true,
    });
  });
});

function completedWith(promise: Promise<unknown>) {
  const stage = completedFuture().thenApplyAsync(String);
  stage.complete(promise as never);
  return stage;
}

describe('spared work', () => {
  async function cancelWhileShared(depend: (shared: Future, group: TaskGroup) => Future) {
    const work = endless();
    let shared!: Future;
    const started = await start(() => (shared = work.start()).copy());
    const dependent = depend(shared, started.group);
    await flush();
    started.child.cancel();
    await flush();
    expect({ aborted: work.signal!.aborted, run: started.run.state }).toEqual({
      aborted: false,
      run: 'pending',
    });
    const after = async (action: () => unknown) => {
      action();
      await flush();
      return { aborted: work.signal!.aborted, run: started.run.state };
    };
    return { dependent, after, abort: started.abort };
  }
  const outsider = (shared: Future) => shared.copy();
  const sibling = (shared: Future, group: TaskGroup) => group.spawn(() => shared.thenApply(String));

  test.each([outsider, sibling])('stops when its last dependent is cancelled: %p', async (depend) => {
    const { dependent, after } = await cancelWhileShared(depend);
    expect(await after(() => dependent.cancel())).toEqual({ aborted: true, run: 'fulfilled' });
  });

  test('stops when the group aborts, if only a sibling wanted it', async () => {
    const { after, abort } = await cancelWhileShared(sibling);
    expect(await after(abort)).toEqual({ aborted: true, run: 'rejected' });
  });

  test('stops when the spared supplier that started it has finished', async () => {
    const helper = endless();
    let shared!: Future;
    const { child, run } = await start(() => (shared = supplyAsync(() => (helper.start(), sleep(10)))));
    shared.copy();
    child.cancel();
    await advance(9);
    expect(helper.signal!.aborted).toBe(false);
    await advance(1);
    expect({ aborted: helper.signal!.aborted, run: run.state }).toEqual({ aborted: true, run: 'fulfilled' });
  });

  test('does not hold up a group that aborts', async () => {
    const { after, abort } = await cancelWhileShared(outsider);
    expect(await after(abort)).toEqual({ aborted: false, run: 'rejected' });
  });
});

describe('a race', () => {
  const hung = () => supplyAsync(never);

  test.each<[string, () => Future]>([
    ['a chain', () => hung().thenApplyAsync(String).copy()],
    ['another race', () => anyOf([hung(), hung()])],
    ['a supplier that awaits another', () => supplyAsync(async () => await hung())],
    ['a chain that goes on after it has lost', () => supplyAsync(() => sleep(15)).thenCompose(hung)],
    [
      'work that is also logged',
      () => {
        const loser = hung();
        loser.whenComplete(String);
        return loser;
      },
    ],
  ])('lets go of a loser that is %s', async (_name, loser) => {
    const { run } = await start(() => loser().acceptEither(sleep(10), () => sleep(10)));
    await advance(20);
    expect(run.state).toBe('fulfilled');
  });

  test.each<[string, (slow: Future) => Future]>([
    ['is needed besides', (slow) => allOf([anyOf([slow, sleep(20)]), slow.copy()])],
    ['is needed afterwards', (slow) => anyOf([slow, sleep(5)]).thenCompose(() => slow.copy())],
    ['is in a race that timed out', (slow) => anyOf([slow, sleep(20)])],
  ])('does not let go of work that %s', async (_name, use) => {
    const { run } = await start(() => use(supplyAsync(() => sleep(100))).completeOnTimeout(1, 10));
    await advance(99);
    expect(run.state).toBe('pending');
    await advance(1);
    expect(run.state).toBe('fulfilled');
  });
});

describe('when an outside future completes after the child has ended', () => {
  async function savesAfterRun(make: (outside: Future, save: () => unknown) => Future) {
    const [outside, save] = [pending(), jest.fn()];
    const { run } = await start(() => make(outside, save).copy().completeOnTimeout(1, 10));
    await advance(10);
    expect(run.state).toBe('fulfilled');
    outside.complete(1);
    await flush();
    return save.mock.calls.length;
  }

  test.each<[string, Parameters<typeof savesAfterRun>[0], number]>([
    ['an async stage does not run', (outside, save) => outside.thenRunAsync(save), 0],
    ['a thenCompose does not run', (outside, save) => outside.thenCompose(save), 0],
    ['a new supplier does not run', (outside, save) => outside.thenApply(() => supplyAsync(save)), 0],
    ['a plain clean-up runs', (outside, save) => outside.whenComplete(save), 1],
    [
      'a stage that the child never waited for runs',
      (outside, save) => (outside.thenRunAsync(save), pending()),
      1,
    ],
  ])('%s', async (_name, make, saves) => {
    expect(await savesAfterRun(make)).toBe(saves);
  });

  test('a stage runs if something outside depends on it by then', async () => {
    const outside = pending();
    let cached!: Future;
    await start(() => (cached = outside.thenApplyAsync(String)).copy().completeOnTimeout(1, 10));
    await advance(10);
    const later = track(cached);
    outside.complete(7);
    await flush();
    expect(later.value).toBe('7');
  });
});

test.each([5, 50])(
  'timed-out chains save one at a time, and not after run, when login takes %d ms',
  async (ms) => {
    const seen = { running: 0, most: 0, saved: 0 };
    const save = async () => {
      seen.most = Math.max(seen.most, ++seen.running);
      await sleep(150);
      seen.running--;
      seen.saved++;
    };
    const child = () =>
      supplyAsync(() => sleep(ms))
        .thenApplyAsync(save)
        .thenApply(String)
        .orTimeout(20)
        .exceptionally(String);
    const body = (group: TaskGroup) => [1, 2, 3, 4].forEach(() => group.spawn(child));
    const atEnd = track(TaskGroup.run(body, { concurrency: 1 }).then(() => ({ ...seen })));
    await advance(4 * (ms + 150));
    expect(atEnd.value).toEqual({ running: 0, most: 1, saved: 4 });
  },
);

test.each<[string, () => Future, { timeout: number } | undefined]>([
  ['times out by itself', () => from(never()).orTimeout(20), undefined],
  ['nobody completes', pending, { timeout: 20 }],
  ['obeys its signal', () => supplyAsync(untilAborted).thenApplyAsync(String), { timeout: 20 }],
])('a body that returns a future which %s ends with TimeoutError', async (_name, body, options) => {
  const run = track(TaskGroup.run(body, options));
  await advance(20);
  expect(run.error.name).toBe('TimeoutError');
});

test('a bare future is waited for while it is pending, even if the child was completed by hand', async () => {
  const reply = pending();
  const { run, child } = await start(() => reply);
  child.complete(1);
  await advance(1000);
  expect(run.state).toBe('pending');
  reply.complete(1);
  await flush();
  expect(run.state).toBe('fulfilled');
});

test('a child that aborts its own group before it returns a future starts nothing', async () => {
  const controller = new AbortController();
  const supplier = jest.fn();
  const child = () => (controller.abort(boom), allOf([supplyAsync(supplier), pending()]));
  const run = track(TaskGroup.run((group) => void group.spawn(child), { signal: controller.signal }));
  await flush();
  expect({ error: run.error, calls: supplier.mock.calls }).toEqual({ error: boom, calls: [] });
});

test("a child whose stages are cancelled by an abort fails with the group's error", async () => {
  const { child, abort } = await start(() => pending().thenApplyAsync(String));
  abort();
  expect(child.exceptionNow()).toBe(boom);
});

test.each(['cancel', 'orTimeout'])(
  'upstream, %s reaches an outside future through an async stage',
  async (how) => {
    const outside = pending();
    const { child } = await start(() => outside.thenApplyAsync(String).copy());
    if (how === 'cancel') child.cancel({ upstream: true });
    else child.orTimeout(0, { upstream: true });
    expect(outside.state).toBe('cancelled');
  },
);

test('a child that returns no future owns nothing', async () => {
  const work = endless();
  const { run, abort } = await start(async () => void (work.start(), await sleep(10)));
  abort();
  await advance(10);
  expect({ run: run.state, aborted: work.signal!.aborted }).toEqual({ run: 'rejected', aborted: false });
});

test('a child does not own the children that it spawns', async () => {
  let grandchild!: Future;
  const body = (group: TaskGroup) =>
    void group.spawn(() => ((grandchild = group.spawn(() => 'ran')), pending())).completeOnTimeout(1, 10);
  const run = track(TaskGroup.run(body, { concurrency: 1 }));
  await advance(10);
  expect({ run: run.state, grandchild: grandchild.getNow(0) }).toEqual({
    run: 'fulfilled',
    grandchild: 'ran',
  });
});

test("a child's future looks like any other, and its then can be replaced", async () => {
  let owned!: Future;
  await start(() => (owned = pending()));
  expect({ keys: Object.keys(owned), then: owned.then }).toEqual({ keys: [], then: pending().then });
  const spy = jest.fn();
  owned.then = spy as never;
  expect(owned.then).toBe(spy);
});
