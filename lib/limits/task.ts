// Runs a user's function under a ticket.
import { keepSignalInSpread } from '../core/abort.js';
import { present } from '../core/present.js';
import { callAndRelease, checkSection, runSection } from '../core/section.js';
import type { HoldOptions, PriorityOptions } from '../core/types.js';
import type { Scheduler } from './scheduler.js';
import { Ticket } from './ticket.js';

/** What a task is given. It shows nothing else, so that it can be spread into the options of `fetch`. */
export class TaskContext {
  readonly #source: { readonly signal: AbortSignal };

  static {
    present(this.prototype, ({ signal }) => ({ aborted: signal.aborted }), 'Task');
  }

  /** @param source Makes its signal on first use, so a task that never asks pays for none. */
  constructor(source: { readonly signal: AbortSignal }) {
    this.#source = source;
    keepSignalInSpread(this);
  }

  get signal(): AbortSignal {
    return this.#source.signal;
  }
}

/** Runs `fn` once `ticket` is granted, and releases when it has settled. Throws on a bad argument. */
export function runTask<T>(
  scheduler: Scheduler,
  ticket: Ticket,
  key: unknown,
  fn: (context: TaskContext) => T | PromiseLike<T>,
  options: (HoldOptions & PriorityOptions) | undefined,
): Promise<T> {
  checkSection(fn, options);
  const start = (): T | PromiseLike<T> => {
    const context = new TaskContext(ticket);
    scheduler.start(ticket);
    return fn(context);
  };
  const granted = scheduler.admit(ticket, key, options);
  return runSection(granted, start, scheduler.identity, options?.holdTimeout, ticket);
}

/** The ticket of `limit(fn)`, whose function gets no context. */
export class PlainTicket extends Ticket {
  constructor(task: () => unknown) {
    super(1, undefined);
    this.task = task;
  }

  /** Leaves the line. As in p-limit, its promise never settles. */
  drop(reason: unknown): void {
    this.resolve = ignore;
    if (this.watch) this.watch.reject = ignore;
    this.abort(reason);
  }
}

function ignore(): void {}

/** Makes the function that runs a plain ticket. It needs no closure for each call, which `limit(fn)` would feel. */
export function plainRunner(scheduler: Scheduler): (ticket: PlainTicket) => Promise<unknown> {
  const start = (ticket: PlainTicket): unknown => {
    const task = ticket.task as () => unknown;
    scheduler.start(ticket);
    return task();
  };
  const section = (ticket: PlainTicket): unknown => callAndRelease(ticket, start);
  return (ticket) => scheduler.admit(ticket, undefined, undefined).then(section);
}
