import type * as unpark from '../../../lib/index.js';
import type { Task, World } from './world.js';

export type Library = typeof unpark;

/** One thing that a task does. The same code runs against the library and against the model. */
export interface Step<S> {
  readonly name: string;
  /** What it returns, throws or settles with must be the same on both sides. */
  run(subject: S, task: Task): unknown;
  /** The result is a guard or a stamp, kept as `task.held`. A task that does not get one ends. */
  readonly holds?: boolean;
  /** By default a step comes once the task has seen all its earlier calls settle. */
  readonly ready?: (task: Task) => boolean;
  /** Promise jobs run straight after it, because the contract leaves the state until then open. */
  readonly yields?: boolean;
}

export interface Role<S> {
  readonly steps: readonly Step<S>[];
  /** Names a signal, which may abort at any point before its tasks have ended. Tasks can share one. */
  readonly signal?: string;
  /** The other options of its waits. With none of these and no signal, the options are undefined. */
  readonly options?: { timeout?: number; holdTimeout?: number; priority?: number; weight?: number };
}

export interface Scenario<S = any> {
  readonly name: string;
  real(library: Library): S;
  model(world: World): S;
  /** The properties to compare after every step. */
  state(subject: S): Record<string, unknown>;
  /** Tasks A, B, C and so on. */
  readonly roles: readonly Role<S>[];
  /** Frees the tasks that still wait when nothing else can happen. */
  readonly rescue: Step<S>;
}

export interface Subject {
  readonly name: string;
  readonly scenarios: readonly Scenario[];
}

export const step = <S>(name: string, run: Step<S>['run'], rest?: Partial<Step<S>>): Step<S> => ({
  name,
  run,
  ...rest,
});

export const hold = <S>(name: string, run: Step<S>['run']): Step<S> => step(name, run, { holds: true });

/** A task whose waits take no options, which is a path of its own in the library. */
export const plain = <S>(...steps: Step<S>[]): Role<S> => ({ steps });

export const aborting = <S>(signal: string, role: Role<S>): Role<S> => ({ ...role, signal });

export const given = <S>(options: Role<S>['options'], role: Role<S>): Role<S> => ({
  ...role,
  options: { ...role.options, ...options },
});

export const timed = <S>(timeout: number, role: Role<S>): Role<S> => given({ timeout }, role);

export const release = step<unknown>('release', (_, task) => task.held.release());

/** Lets the callback that was given as `task.body` return. */
export const finish = step<unknown>('finish the callback', (_, task) => task.finish(), {
  ready: (task) => task.isInside,
});

export const cancelWaiters = step<{ cancelWaiters(): void }>('cancelWaiters', (it) => it.cancelWaiters());

/** Time passes, whether or not a timer is due. */
export const pass = (ms: number) =>
  step<unknown>(`${ms} ms pass`, (_, { world: { clock } }) => clock.advanceTo(clock.time + ms));

/** What the scenarios of one primitive have in common. */
export type Setup<S> = Pick<Scenario<S>, 'real' | 'model' | 'state' | 'rescue'>;

/** One scenario for each named cast of tasks. */
export const casts = <S>(setup: Setup<S>, byName: Record<string, Role<NoInfer<S>>[]>): Scenario[] =>
  Object.entries(byName).map(([name, roles]) => ({ ...setup, name, roles }));

export const subject = (name: string, ...groups: Scenario[][]): Subject => ({
  name,
  scenarios: groups.flat(),
});
