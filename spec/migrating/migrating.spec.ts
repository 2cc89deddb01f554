// Runs each row of docs/migrating.md with the real package and with unpark, and the page's recipes under stress.
import { readFileSync } from 'node:fs';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import genericPool from 'generic-pool';
import pRetry, { AbortError } from 'p-retry';
import { hasRedisServer } from '../../examples/redis-bank/redis-server.js';
import { CancellationError, createLimiter } from '../../lib/index.js';
import { advance } from '../support/time.js';
import { asyncLock } from './async-lock.js';
import { asyncMutex } from './async-mutex.js';
import { bottleneck } from './bottleneck.js';
import { pLimit } from './p-limit.js';
import { pMap } from './p-map.js';
import { pQueue } from './p-queue.js';
import { pThrottle } from './p-throttle.js';
import { delay, type Facts, fromPage, type Mappings, PAGE, Trial } from './trial.js';

const packages: Record<string, Mappings> = {
  'async-mutex': asyncMutex,
  'async-lock': asyncLock,
  'p-limit': pLimit,
  'p-queue': pQueue,
  bottleneck,
  'p-throttle': pThrottle,
  'p-map': pMap,
};

const tables = PAGE.match(/^(\|.*\n)+/gm)!.map((table) => {
  const [header, , ...rows] = table
    .trim()
    .split('\n')
    .map((line) =>
      line
        .split(/(?<!\\)\|/)
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
  const [name, version] = header![0]!.split(' ') as [string, string];
  return {
    name,
    version,
    rows: rows.map(([call, , difference]) => ({ call: call!, difference: difference! })),
  };
});

/** What a scenario notes in ten seconds of fake time. */
async function factsOf(scenario: (trial: Trial) => unknown): Promise<Facts> {
  // p-queue starts its next task through `queueMicrotask`.
  jest.useFakeTimers({ doNotFake: ['queueMicrotask', 'nextTick'] });
  const trial = new Trial();
  const ended = scenario(trial);
  await advance(10_000);
  await ended;
  jest.clearAllTimers();
  return trial.facts;
}

async function factsInRealTime(scenario: (trial: Trial) => unknown): Promise<Facts> {
  const trial = new Trial();
  await scenario(trial);
  return trial.facts;
}

afterEach(() => void jest.useRealTimers());

test('the page has a table for each package', () => {
  expect(tables.map(({ name }) => name)).toEqual(Object.keys(packages));
});

describe.each(tables)('$name', ({ name, version, rows }) => {
  const mappings = packages[name]!;

  test('the table names the version that is run, and has a row for each scenario', () => {
    const installed = JSON.parse(readFileSync(`node_modules/${name}/package.json`, 'utf8')).version;
    expect(installed.slice(0, version.length + 1)).toBe(`${version}.`);
    expect(rows.map(({ call }) => call)).toEqual(Object.keys(mappings));
  });

  for (const { call, difference } of rows) {
    const canRun = !mappings[call]?.needsRedis || process.env.CI || hasRedisServer();
    (canRun ? test : test.skip)(`${call}: ${difference || 'the same result'}`, async () => {
      const mapping = mappings[call]!;
      const run = mapping.needsRedis ? factsInRealTime : factsOf;
      const theirs = await run(mapping.theirs);
      const ours = await run(mapping.ours);
      expect({ theirs, ours }).toEqual({
        theirs: { ...mapping.both, ...mapping.differs?.theirs },
        ours: { ...mapping.both, ...mapping.differs?.ours },
      });
      if (difference) expect(ours).not.toEqual(theirs);
      else expect(ours).toEqual(theirs);
    });
  }
});

describe('the recipe with p-retry', () => {
  function setUp() {
    const limit = createLimiter(1);
    const scope = { limit, isStopping: false, pRetry, AbortError, CancellationError };
    const { withRetries, cancelAll } = fromPage(['withRetries', 'cancelAll'], scope);
    return { limit, withRetries: withRetries!, cancelAll: cancelAll! };
  }

  /** A job that always fails after `ms`, and notes the time of each attempt. */
  function failing(trial: Trial, name: string, ms = 0) {
    const attempts: number[] = [];
    trial.note(`${name} attempts`, attempts);
    return async () => {
      attempts.push(trial.time);
      if (ms > 0) await delay(ms);
      throw new RangeError('Busy');
    };
  }

  test('a job holds no slot while it waits to retry', async () => {
    const facts = await factsOf(async (trial) => {
      const { limit, withRetries } = setUp();
      trial.watch('job', withRetries(failing(trial, 'job')));
      await delay(500);
      trial.note('slots in use', limit.activeCount);
    });
    expect(facts).toEqual({
      'job attempts': [0, 100, 300, 700],
      job: 'RangeError at 700',
      'slots in use': 0,
    });
  });

  test('no attempt starts after the cancellation, wherever its job was', async () => {
    const facts = await factsOf(async (trial) => {
      const { withRetries, cancelAll } = setUp();
      trial.watch('sleeping', withRetries(failing(trial, 'sleeping')));
      await delay(400);
      trial.watch('running', withRetries(failing(trial, 'running', 200)));
      trial.watch('queued', withRetries(failing(trial, 'queued')));
      await delay(100);
      cancelAll();
    });
    expect(facts).toEqual({
      'sleeping attempts': [0, 100, 300],
      sleeping: 'Error at 700',
      'running attempts': [400],
      running: 'RangeError at 600',
      'queued attempts': [],
      queued: 'CancellationError at 500',
    });
  });

  test('a queued job is not retried after a bare cancelWaiters', async () => {
    const facts = await factsOf(({ job, watch }) => {
      const { limit, withRetries } = setUp();
      withRetries(job('running'));
      watch('outcome', withRetries(job('queued')));
      limit.cancelWaiters();
    });
    expect(facts).toEqual({ running: 0, outcome: 'CancellationError at 0' });
  });

  test("a running attempt that succeeds keeps its result, which p-retry's own signal would lose", async () => {
    const facts = await factsOf(async ({ watch }) => {
      const { withRetries, cancelAll } = setUp();
      const controller = new AbortController();
      const work = () => delay(200);
      watch('recipe', withRetries(work));
      watch('signal', pRetry(work, { signal: controller.signal }));
      await delay(100);
      cancelAll();
      controller.abort();
    });
    expect(facts).toEqual({ recipe: 'fulfilled at 200', signal: expect.stringMatching(/Error at 200/) });
  });
});

describe('the recipe with generic-pool', () => {
  function setUp(create: () => Promise<object> = async () => ({})) {
    const pool = genericPool.createPool(
      { create, destroy: async () => {} },
      { max: 1, acquireTimeoutMillis: 500 },
    );
    const { withConnection } = fromPage(['withConnection'], { pool, limit: createLimiter(pool.max) });
    return { pool, withConnection: withConnection! };
  }

  test('a caller that aborts or times out leaves at once, and never takes a connection', async () => {
    const facts = await factsOf(async ({ job, watch }) => {
      const { withConnection } = setUp();
      const controller = new AbortController();
      withConnection(job('holder', 1000));
      watch('aborted', withConnection(job('a'), { signal: controller.signal }));
      watch('timed out', withConnection(job('b'), { timeout: 200 }));
      withConnection(job('patient'));
      await delay(100);
      controller.abort();
    });
    expect(facts).toEqual({
      holder: 0,
      aborted: 'AbortError at 100',
      'timed out': 'TimeoutError at 200',
      patient: 1000,
    });
  });

  test('a callback that throws at once loses no connection', async () => {
    const facts = await factsOf(({ job, watch }) => {
      const { withConnection } = setUp();
      const throwing = () => {
        throw new RangeError();
      };
      watch('first', withConnection(throwing));
      withConnection(job('next'));
    });
    expect(facts).toEqual({ first: 'RangeError at 0', next: 0 });
  });

  test("while no connection can be opened, the pool's timeout frees the slot", async () => {
    const facts = await factsOf(({ job, watch }) => {
      const { withConnection } = setUp(() => delay(100).then(() => Promise.reject(new Error('Refused'))));
      watch('first', withConnection(job('a')));
      watch('second', withConnection(job('b')));
    });
    expect(facts).toEqual({ first: 'TimeoutError at 500', second: 'TimeoutError at 1000' });
  });
});
