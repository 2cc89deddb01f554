import { AsyncLocalStorage } from 'node:async_hooks';
import type { Role, Step } from './scenario.js';
import { VirtualClock, VirtualSignal } from './virtual.js';

/** One side of a comparison: the time, signals and tasks around either the library or the model. */
export class World {
  readonly clock = new VirtualClock();
  readonly signals = new Map<string, VirtualSignal>();
  readonly tasks: Task[];
  /** Whether running promise jobs would show a task something new. Only the model keeps this up. */
  hasJobs = false;

  constructor(roles: readonly Role<unknown>[]) {
    for (const { signal } of roles) if (signal) this.signals.set(signal, new VirtualSignal());
    this.tasks = roles.map((role) => new Task(this, role));
  }
}

export const show = (value: unknown): string =>
  typeof value === 'object' ? JSON.stringify(value) : String(value);

export class Task {
  readonly options: any;
  /** How each step so far has turned out, as far as the task has seen. */
  readonly outcomes: string[] = [];
  pendingCalls = 0;
  held: any = undefined;
  /** Whether `body` has been called and has yet to be told to return. */
  isInside = false;
  /** Runs a function in the async context of `bodyWithContext`, once that has been called. */
  inContext: (<T>(fn: () => T) => T) | undefined = undefined;
  private gaveUp = false;
  private endBody: (() => void) | undefined = undefined;

  constructor(
    readonly world: World,
    readonly role: Role<unknown>,
  ) {
    const signal = role.signal && world.signals.get(role.signal);
    this.options = signal ? { ...role.options, signal } : role.options;
  }

  get nextStep(): Step<unknown> | undefined {
    return this.gaveUp && !this.isInside ? undefined : this.role.steps[this.outcomes.length];
  }

  get canStep(): boolean {
    const next = this.nextStep;
    return next !== undefined && (next.ready ? next.ready(this) : this.pendingCalls === 0);
  }

  get hasEnded(): boolean {
    return this.pendingCalls === 0 && this.nextStep === undefined;
  }

  /** A callback for `withLock` and the like, which runs until the `finish` step. */
  get body(): (guard?: unknown) => Promise<string> {
    return (guard) => {
      this.held = guard;
      this.isInside = true;
      return new Promise((resolve) => (this.endBody = () => resolve('done')));
    };
  }

  get bodyWithContext(): (guard?: unknown) => Promise<string> {
    return (guard) => {
      this.inContext = AsyncLocalStorage.snapshot();
      return this.body(guard);
    };
  }

  finish(): void {
    this.isInside = false;
    this.world.hasJobs = true;
    this.endBody!();
  }

  perform(step: Step<unknown>, subject: unknown): void {
    const index = this.outcomes.push('pending') - 1;
    let result: unknown;
    try {
      result = step.run(subject, this);
    } catch (error) {
      return this.failed(step, index, 'threw', error);
    }
    if (!(result instanceof Promise)) return this.succeeded(step, index, result);
    this.pendingCalls++;
    result.then(
      (value) => (this.pendingCalls--, this.succeeded(step, index, value)),
      (error) => (this.pendingCalls--, this.failed(step, index, 'rejected', error)),
    );
  }

  private succeeded(step: Step<unknown>, index: number, value: unknown): void {
    if (step.holds && value !== 'done') {
      this.held = value;
      this.gaveUp = !value;
      this.outcomes[index] = value ? 'granted' : 'refused';
    } else {
      this.outcomes[index] = show(value);
    }
  }

  private failed(step: Step<unknown>, index: number, how: string, error: any): void {
    if (step.holds) this.gaveUp = true;
    this.outcomes[index] = `${how} ${error?.name}`;
  }
}
