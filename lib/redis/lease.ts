import { Hold } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import { runSection } from '../core/section.js';
import type { LeaseLostError } from './errors.js';
import type { RedisGuard } from './types.js';

const asyncDispose: typeof Symbol.asyncDispose = Symbol.asyncDispose ?? Symbol.for('Symbol.asyncDispose');

/** What keeps a lease on the server. */
export interface Keeper {
  /** Loses the lease if its time has run out. */
  checkExpiry(): void;
  /** Settles when the release has been confirmed or given up on. */
  readonly departure: Promise<void> | undefined;
}

/** A guard whose hold can be lost. */
export class Lease extends Hold<undefined> implements RedisGuard {
  fence = 0;
  lost: LeaseLostError | undefined = undefined;
  onLost: ((error: LeaseLostError) => void) | undefined = undefined;
  // Private to the language, so that logging a guard does not print the client and its password.
  readonly #keeper: Keeper;

  constructor(keeper: Keeper) {
    super(undefined);
    this.#keeper = keeper;
  }

  /** Looks at the clock, since no timer has had a turn yet when a holder comes out of a stall. */
  override get signal(): AbortSignal {
    this.#keeper.checkExpiry();
    return super.signal;
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects, so it may be ignored
  override release(): Promise<void> {
    if (!this.released) {
      this.#keeper.checkExpiry();
      super.release();
    }
    return this.#keeper.departure!;
  }

  [asyncDispose](): Promise<void> {
    return this.release();
  }

  lose(error: LeaseLostError): void {
    if (this.lost) return;
    this.lost = error;
    this.onLost?.(error);
    this.interrupt(error);
  }
}

/** The core's section, which also fails when the lease is lost, and ends only once Redis has the release. */
export function runLeased<T>(
  acquired: Promise<Lease>,
  fn: (guard: RedisGuard) => T | PromiseLike<T>,
  identity: Identity,
  holdTimeout: number | undefined,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let held: Lease | undefined;
    const enter = (lease: Lease): T | PromiseLike<T> => {
      held = lease;
      if (lease.lost) throw lease.lost;
      lease.onLost = reject;
      return fn(lease);
    };
    // Past `holdTimeout` the callback still holds, and the caller is told at once.
    runSection(acquired, enter, identity, holdTimeout)
      .finally(() => (held?.released ? held.release() : undefined))
      .then(resolve, reject);
  });
}
