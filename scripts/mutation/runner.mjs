// A Stryker test runner that loads only the specs which reach a mutant, and stops at the first failure.
// Stryker's own Jest runner does neither, and would take hours here.
import { readdirSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { declareValuePlugin, PluginKind } from '@stryker-mutator/api/plugin';
import {
  determineHitLimitReached,
  DryRunStatus,
  TestStatus,
  toMutantRunResult,
} from '@stryker-mutator/api/test-runner';
import { runSpec } from './spec-host.mjs';

const AREAS = ['core', 'locks', 'queues', 'barriers'];

/** Those that need a child process, a million items or real time are left out. */
const specFiles = () =>
  AREAS.flatMap((area) => readdirSync(`spec/${area}`).map((file) => `spec/${area}/${file}`)).filter(
    (file) => file.endsWith('.spec.ts') && !file.endsWith('.slow.spec.ts'),
  );

/** Where instrumented code reads the active mutant, and writes its coverage. */
const switchboard = (globalThis.__stryker__ ??= {});

const complete = (results) => ({
  status: DryRunStatus.Complete,
  tests: results.map(({ id, name, ms, error }) => ({
    id,
    name,
    timeSpentMs: ms,
    ...(error
      ? { status: TestStatus.Failed, failureMessage: String(error) }
      : { status: TestStatus.Success }),
  })),
});

/** The specs nearest to a source file are the likeliest to fail, and model-based ones are the slowest. */
function distance(spec, source) {
  if (spec.includes('model')) return 3;
  if (basename(spec, '.spec.ts') === basename(source, '.ts')) return 0;
  return basename(dirname(spec)) === basename(dirname(source)) ? 1 : 2;
}

const runner = {
  capabilities: () => ({ reloadEnvironment: true }),

  init() {
    // A mutant's stray errors would end the process. They kill it only if a test fails as well.
    for (const event of ['unhandledRejection', 'uncaughtException']) {
      process.removeAllListeners(event).on(event, () => {});
    }
  },

  async dryRun() {
    const results = [];
    for (const file of specFiles()) {
      switchboard.currentTestId = undefined;
      results.push(...(await runSpec(file, (id) => (switchboard.currentTestId = id))));
    }
    switchboard.currentTestId = undefined;
    return { ...complete(results), mutantCoverage: switchboard.mutantCoverage };
  },

  async mutantRun({ activeMutant, testFilter, hitLimit }) {
    Object.assign(switchboard, { activeMutant: activeMutant.id, hitLimit, hitCount: hitLimit && 0 });
    const wanted = testFilter && new Set(testFilter);
    const files = testFilter ? [...new Set(testFilter.map((id) => id.split('#')[0]))] : specFiles();
    files.sort((a, b) => distance(a, activeMutant.fileName) - distance(b, activeMutant.fileName));
    const results = [];
    for (const file of files) {
      results.push(...(await runSpec(file, (id) => wanted?.has(id) ?? true)));
      if (results.at(-1)?.error) break;
    }
    return toMutantRunResult(determineHitLimitReached(switchboard.hitCount, hitLimit) ?? complete(results));
  },
};

export const strykerPlugins = [declareValuePlugin(PluginKind.TestRunner, 'specs', runner)];
