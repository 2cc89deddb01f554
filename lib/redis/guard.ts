// The user's side of a hold on Redis: its guard, and the callback form.
import { checkGuard, Hold } from '../core/hold.js';
import type { Identity } from '../core/identity.js';
import { present } from '../core/present.js';
import { runSection } from '../core/section.js';
import type { LeaseLostError } from './errors.js';
import type { SpentGrant } from './spending.js';
import type { RedisGuard } from './types.js';

const asyncDispose: typeof Symbol.asyncDispose = Symbol.asyncDispose ?? Symbol.for('Symbol.asyncDispose');

/** What a guard needs of its lease. */
export interface GuardedLease {
  /** The error that the lease is about to be lost with, if its time has run out. This aborts nothing. */
  expired(): LeaseLostError | undefined;
  /** Loses the lease if its time has run out. */
  checkExpiry(): void;
  /** Resolves when Redis has confirmed the release, or has been silent for too long. */
  release(): Promise<void>;
  /** Ends the lease on a rate's grant, which then counts for one interval. */
  spend(): SpentGrant;
}

/**
 * Makes each read of `signal` check the clock. After a stall, the holder's own timers and I/O may run before
 * the timer that aborts the signal. The abort event is left to that timer, so that a read runs no listener.
 */
function checkClockOnRead(signal: AbortSignal, lease: GuardedLease): void {
  const native = (name: string): unknown => Reflect.get(AbortSignal.prototype, name, signal);
  Object.defineProperties(signal, {
    aborted: { get: () => native('aborted') || lease.expired() !== undefined },
    reason: { get: () => (native('aborted') ? native('reason') : lease.expired()) },
    throwIfAborted: {
      value(): void {
        if (signal.aborted) throw signal.reason;
      },
    },
  });
}

/** A `Hold` counts as held while it has an owner. This one has nothing to do, because the lease releases. */
const HELD = { release(): void {} };

/** A guard whose hold can be lost. */
export class LeaseGuard extends Hold<undefined> implements RedisGuard {
  lost: LeaseLostError | undefined = undefined;
  onLost: ((error: LeaseLostError) => void) | undefined = undefined;
  // A `#` field, so that logging a guard does not print the client and its password.
  readonly #lease: GuardedLease;
  #confirmed: Promise<void> | undefined;

  static {
    present(this.prototype, ({ released, fence, lost }) => ({ released, fence, lost: !!lost }), 'RedisGuard');
  }

  constructor(
    lease: GuardedLease,
    readonly fence: number,
  ) {
    super(undefined);
    this.#lease = lease;
    this.owner = HELD;
  }

  override get signal(): AbortSignal {
    const signal = super.signal;
    if (!Object.hasOwn(signal, 'aborted')) checkClockOnRead(signal, this.#lease);
    return signal;
  }

  // eslint-disable-next-line @typescript-eslint/no-misused-promises -- it never rejects, so it may be ignored
  override release(): Promise<void> {
    checkGuard(this);
    // This can run the signal's listeners, which may release too.
    this.checkExpiry();
    if (!this.released) {
      super.release();
      this.#confirmed = this.#lease.release();
    }
    return this.#confirmed ?? Promise.resolve();
  }

  [asyncDispose](): Promise<void> {
    return this.release();
  }

  /** Uses a rate's grant, in place of giving it back. */
  spend(): SpentGrant {
    super.release();
    return this.#lease.spend();
  }

  checkExpiry(): void {
    this.#lease.checkExpiry();
  }

  lose(error: LeaseLostError): void {
    if (this.lost) return;
    this.lost = error;
    this.onLost?.(error);
    this.interrupt(error);
  }
}

/** As the core's `runSection`, but it fails when the lease is lost, and ends only when Redis has the release. */
export function runLeased<T>(
  acquired: Promise<LeaseGuard>,
  fn: (guard: RedisGuard) => T | PromiseLike<T>,
  identity: Identity,
  holdTimeout: number | undefined,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let held: LeaseGuard | undefined;
    const enter = (guard: LeaseGuard): T | PromiseLike<T> => {
      held = guard;
      if (guard.lost) throw guard.lost;
      guard.onLost = reject;
      return fn(guard);
    };
    // After `holdTimeout` the callback still holds, so there is no release to wait for.
    runSection(acquired, enter, identity, holdTimeout)
      .finally(() => (held?.released ? held.release() : undefined))
      .then(resolve, reject);
  });
}
