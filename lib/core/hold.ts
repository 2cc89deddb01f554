import { AbortScope } from './abort.js';
import { present } from './present.js';
import { tracer, type TracedQueue } from './trace.js';
import type { Guard } from './types.js';
import { Waiter } from './waiter.js';

/** Whatever takes a hold back: its gate, or something that stands in for one or several. */
export interface HoldOwner {
  release(hold: Hold): void;
}

/** A waiter that a gate can let in. */
export interface GateWaiter<P> extends Waiter<P> {
  /** Called when `gate` has taken the payload on its behalf. It must end the wait. */
  enter(gate: HoldOwner & TracedQueue): void;
}

/** Where the runtime has no `Symbol.dispose`, compilers that lower `using` look for this one. */
export const dispose: typeof Symbol.dispose = Symbol.dispose ?? Symbol.for('Symbol.dispose');

/* eslint-disable @typescript-eslint/no-empty-object-type, @typescript-eslint/no-unsafe-declaration-merging --
   With `extends`, an uncontended lock takes 30% longer. So Hold takes Waiter's methods through its
   prototype, at the end of this file, and sets Waiter's fields itself. */
export interface Hold<P> extends Waiter<P> {}

/** A guard. It is its own waiter, so that a contended lock allocates one object and one promise. */
export class Hold<P = unknown> implements Guard, GateWaiter<P> {
  /** Set from the grant until the release. */
  owner: HoldOwner | undefined = undefined;
  scope: AbortScope | undefined = undefined;
  /** The callback that is to run under it. Keeping it here saves a closure for each waiter. */
  task: ((hold: never) => unknown) | undefined = undefined;

  static {
    present(this.prototype, (hold) => ({ released: hold.released }), 'Guard');
  }

  constructor(payload: P) {
    this.previous = undefined;
    this.next = undefined;
    this.queue = undefined;
    this.watch = undefined;
    this.resolve = undefined;
    this.payload = payload;
  }

  get released(): boolean {
    return this.owner === undefined;
  }

  get signal(): AbortSignal {
    this.scope ??= new AbortScope();
    return this.scope.signal;
  }

  release(): void {
    // `this` is undefined if the method was passed on without its guard.
    const owner = this?.owner;
    if (owner === undefined) return checkGuard(this);
    this.owner = undefined;
    this.scope?.detach();
    owner.release(this);
  }

  [dispose](): void {
    this.release();
  }

  /** Makes `signal` abort with the caller's. */
  follow(callerSignal: AbortSignal | undefined): void {
    if (callerSignal) this.scope = new AbortScope(callerSignal);
  }

  /** Aborts `signal`, to ask the holder to stop. It releases nothing. */
  interrupt(reason: unknown): void {
    this.scope ??= new AbortScope();
    this.scope.abort(reason);
  }

  /** Records that this holds `gate`, which it asked for through `waiter`. */
  bind(gate: HoldOwner & TracedQueue, waiter: Waiter = this): this {
    this.owner = gate;
    tracer?.held(this, gate, waiter);
    return this;
  }

  enter(gate: HoldOwner & TracedQueue): void {
    this.grant(this.bind(gate));
  }
}

/** `res.on('finish', guard.release)` would otherwise release nothing, in silence. */
export function checkGuard(receiver: unknown): void {
  if (!(receiver instanceof Hold)) throw new TypeError('release needs its guard: pass () => guard.release()');
}

Object.setPrototypeOf(Hold.prototype, Waiter.prototype);
