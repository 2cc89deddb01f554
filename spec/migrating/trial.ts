// A scenario is run twice, with another package and with unpark. Each run leaves a record of what happened when.
import { transformSync } from 'esbuild';
import { readPage } from '../../scripts/support/manual.js';

export type Facts = Record<string, unknown>;

export const PAGE = readPage('docs/migrating.md');

export const delay = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));
export const never = () => new Promise<never>(() => {});
export const nothing = () => {};

export class Trial {
  readonly facts: Facts = {};
  readonly #start = Date.now();

  /** In steps of 100 ms, because bottleneck starts a job some timer ticks after it has admitted it. */
  get time() {
    return Math.round((Date.now() - this.#start) / 100) * 100;
  }

  note = (name: string, value: unknown) => {
    this.facts[name] = value;
  };

  /** A task that notes its start time under `name`, and takes `ms`. */
  job =
    (name: string, ms = 100) =>
    async () => {
      this.note(name, this.time);
      await (ms === Infinity ? never() : delay(ms));
      return name;
    };

  /** Submits one job for each letter. */
  submit = (letters: string, run: (job: () => Promise<string>) => unknown, ms?: number) => {
    for (const letter of letters) void run(this.job(letter, ms));
  };

  /** Notes how and when `promise` settles. An error is named, unless it is `expected` or of that class. */
  watch = (name: string, promise: PromiseLike<unknown>, expected?: unknown) => {
    const isExpected = (error: unknown) =>
      typeof expected === 'function' ? error instanceof expected : error === expected;
    this.note(name, 'pending');
    promise.then(
      () => this.note(name, `fulfilled at ${this.time}`),
      (error) => this.note(name, `${isExpected(error) ? 'rejected' : error.name} at ${this.time}`),
    );
  };

  /** Calls at 0, 900 and 1100 ms, where a fixed window of two a second lets three through within 200 ms. */
  aroundAnEdge = async (run: (job: () => Promise<string>) => unknown) => {
    this.submit('a', run);
    await delay(900);
    this.submit('b', run);
    await delay(200);
    this.submit('cd', run);
  };
}

type Run = (trial: Trial) => unknown;

export interface Mapping {
  theirs: Run;
  ours: Run;
  /** What both runs note. */
  both?: Facts;
  /** What they note differently. The row must then state a difference. */
  differs?: { theirs: Facts; ours: Facts };
  /** Runs on the real clock, and notes no times. */
  needsRedis?: boolean;
}

/** By the first cell of each row. */
export type Mappings = Record<string, Mapping>;

/** One scenario for both packages, each of which supplies the calls that it makes. */
export function alike<Calls>(
  scenario: (calls: Calls, trial: Trial) => unknown,
  calls: { theirs: (trial: Trial) => Calls; ours: (trial: Trial) => NoInfer<Calls> },
): Pick<Mapping, 'theirs' | 'ours'> {
  return {
    theirs: (trial) => scenario(calls.theirs(trial), trial),
    ours: (trial) => scenario(calls.ours(trial), trial),
  };
}

/** Functions as the page prints them, so that no copy is tested in their place. `scope` has the variables that they use. */
export function fromPage(
  names: string[],
  scope: Record<string, unknown>,
): Record<string, (...args: any[]) => any> {
  const sources = names.map(
    (name) => new RegExp(`^(async )?function ${name}\\b[^]*?^}$`, 'm').exec(PAGE)![0],
  );
  const { code } = transformSync(sources.join('\n'), { loader: 'ts' });
  return new Function(...Object.keys(scope), `${code}\nreturn { ${names.join()} };`)(...Object.values(scope));
}
