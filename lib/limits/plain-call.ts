// The hot path, `limit(fn, ...args)`. It is `Gate.run` unrolled for a task with no guard and no options,
// which the benchmark shows to be worth it.
import { badArgument, isThenable } from '../core/check.js';
import type { GateWaiter } from '../core/hold.js';
import { tracer } from '../core/trace.js';
import { Waiter } from '../core/waiter.js';
import type { Admission } from './admission.js';
import { Ticket } from './ticket.js';

export class PlainCall extends Waiter<number> implements GateWaiter<number> {
  constructor(readonly task: () => unknown) {
    super(1);
  }

  enter(gate: Admission): void {
    tracer?.held(this, gate, this);
    this.grant(this);
  }
}

// Resolving with a call looks for `then` along its prototypes, and this ends the search at the first.
Object.assign(PlainCall.prototype, { then: undefined });

/** Kept apart from `limit`, where a closure would cost every call a context. */
function withArguments(fn: (...args: unknown[]) => unknown, args: unknown[]): () => unknown {
  return () => fn(...args);
}

function traced(hold: object, task: () => unknown): () => unknown {
  return () => tracer!.run(hold, () => task());
}

export function plainCaller(gate: Admission): (fn: () => unknown, ...args: unknown[]) => Promise<unknown> {
  function free(): void {
    gate.giveBack(1);
    gate.reconsider();
  }

  function runAndThen(task: () => unknown, release: () => void): unknown {
    try {
      const result = task();
      if (isThenable(result)) {
        const promise = Promise.resolve(result);
        // Registered before the caller's promise adopts this one, so the caller resumes after the release.
        promise.then(release, release);
        return promise;
      }
      release();
      return result;
    } catch (error) {
      release();
      throw error;
    }
  }

  function startTraced(call: PlainCall): unknown {
    return runAndThen(traced(call, call.task), () => {
      tracer?.released(call, gate);
      free();
    });
  }

  const start = (call: PlainCall): unknown => (tracer ? startTraced(call) : runAndThen(call.task, free));

  function startTicket(ticket: Ticket): unknown {
    const task = ticket.plainTask!;
    ticket.start();
    return runAndThen(tracer ? traced(ticket, task) : task, ticket.release.bind(ticket));
  }

  return (fn, ...args) => {
    if (typeof fn !== 'function') return Promise.reject(badArgument('fn', 'a function', fn));
    const task = args.length ? withArguments(fn, args) : fn;
    if (gate.keys) {
      const ticket = new Ticket(1);
      ticket.plainTask = task;
      return gate.admit(ticket, undefined, undefined).then(startTicket);
    }
    const call = new PlainCall(task);
    if (gate.wouldLead(0) && gate.tryTake(1)) {
      tracer?.held(call, gate, call);
      return Promise.resolve(call).then(start);
    }
    // Attached here, the continuation carries the caller's async context to the task.
    const result = gate.park<PlainCall>(call, undefined).then(start);
    // The head can fit only if the cap was raised in this tick. p-limit then starts a task for each new one.
    if (gate.active < gate.concurrency) gate.admitHead();
    return result;
  };
}
