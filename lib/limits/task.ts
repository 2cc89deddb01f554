// Runs a user's function under a ticket.
import { keepSignalInSpread } from '../core/abort.js';
import { type Defaults, withDefaults } from '../core/defaults.js';
import { present } from '../core/present.js';
import { callAndRelease, checkSection, sectionOf } from '../core/section.js';
import type { HoldOptions, PriorityOptions } from '../core/types.js';
import { checkCost } from './cost.js';
import type { LoggedStart } from './rate-window.js';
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

/** The context of `limit.run`. */
export class RunContext extends TaskContext {
  /** The task's entries in the local windows. The scheduler fills it in when the task starts. */
  readonly #starts: LoggedStart[];
  readonly #ticket: Ticket;
  readonly #scheduler: Scheduler;

  constructor(scheduler: Scheduler, ticket: Ticket, starts: LoggedStart[]) {
    super(ticket);
    this.#scheduler = scheduler;
    this.#ticket = ticket;
    this.#starts = starts;
  }

  /** A getter, so that it can be destructured, and costs nothing to a task that does not use it. */
  get setCost(): (cost: unknown) => void {
    return (cost) => {
      if (cost === undefined || this.#ticket.state !== 'started') return;
      this.#scheduler.setCost(this.#ticket, this.#starts, checkCost(cost));
    };
  }
}

/** The ticket of `limit(fn)`, whose function gets no context. Only such a ticket has a `task`. */
export function plainTicket(task: () => unknown): Ticket {
  const ticket = new Ticket(1, undefined);
  ticket.task = task;
  return ticket;
}

type Section<T> = (ticket: Ticket) => T | Promise<T>;

/** Runs `section`. If a lease is lost meanwhile the caller hears at once, though the slots stay taken. */
function unlessLost<T>(ticket: Ticket, section: Section<T>): T | Promise<T> {
  if (!ticket.canBeLost) return section(ticket);
  return new Promise((resolve, reject) => {
    ticket.onLost = reject;
    Promise.resolve(section(ticket)).then(resolve, reject);
  });
}

/** Each method waits for the ticket's grant, calls the function, and releases when that has settled. */
export class TaskRunner {
  constructor(
    readonly scheduler: Scheduler,
    private readonly defaults?: Defaults,
  ) {}

  /** Calls `fn` with only a signal. Throws on a bad argument. */
  runWithSignal<T>(
    ticket: Ticket,
    fn: (context: TaskContext) => T | PromiseLike<T>,
    options: (HoldOptions & PriorityOptions) | undefined,
  ): Promise<T> {
    checkSection(fn, options);
    const start = (): T | PromiseLike<T> => {
      const context = new TaskContext(ticket);
      this.scheduler.start(ticket);
      return fn(context);
    };
    return this.#admit(ticket, undefined, start, options);
  }

  /** Calls `fn` with a signal and `setCost`. Throws on a bad argument. */
  run<T>(
    ticket: Ticket,
    key: unknown,
    fn: (context: RunContext) => T | PromiseLike<T>,
    options: (HoldOptions & PriorityOptions) | undefined,
  ): Promise<T> {
    checkSection(fn, options);
    const start = (): T | PromiseLike<T> => {
      const starts: LoggedStart[] = [];
      const context = new RunContext(this.scheduler, ticket, starts);
      this.scheduler.start(ticket, starts);
      return fn(context);
    };
    return this.#admit(ticket, key, start, options);
  }

  /** Calls the ticket's own function, with no arguments. Throws if a `perKey` function does. */
  runPlain(ticket: Ticket): Promise<unknown> {
    const { scheduler } = this;
    if (this.defaults || scheduler.policy.mayHaveSources) {
      return this.#admit(ticket, undefined, this.#startPlain, undefined);
    }
    // The same, but with no closure for each call, which would slow `limit(fn)` by more than a seventh.
    return scheduler.admit(ticket, undefined, undefined).then(this.#plainSection);
  }

  #admit<T>(
    ticket: Ticket,
    key: unknown,
    start: (ticket: Ticket) => T | PromiseLike<T>,
    givenOptions: (HoldOptions & PriorityOptions) | undefined,
  ): Promise<T> {
    const options = withDefaults(this.defaults, givenOptions);
    const section = sectionOf(start, this.scheduler.identity, options?.holdTimeout);
    // Attached here, the continuation carries the caller's async context to the task.
    return this.scheduler.admit(ticket, key, options).then(() => unlessLost(ticket, section));
  }

  readonly #startPlain = (ticket: Ticket): unknown => {
    const task = ticket.task as () => unknown;
    this.scheduler.start(ticket);
    return task();
  };

  readonly #plainSection = (ticket: Ticket): unknown => callAndRelease(ticket, this.#startPlain);
}
