import { now } from '../core/clock.js';
import { sleep } from '../core/sleep.js';
import type { Backend } from './backend.js';
import { LEAVE, SPEND } from './scripts.js';

const RETRY_AFTER_MS = 100;

/** Hears that the first attempt has ended, and whether the ticket is known to have been gone already. */
export type Departed = (wasGone: boolean) => void;

/** Takes tickets off the server. It tries for one lease, after which they have expired anyway. */
export class Departures {
  private readonly stopping = new AbortController();

  constructor(
    private readonly backend: Backend,
    private readonly lease: number,
  ) {}

  leave(keys: string[], ticket: string, departed?: Departed): void {
    this.attempt(LEAVE, keys, ticket, departed);
  }

  /** A rate's interval must start after the caller has acted on its grant, which is later in this turn. */
  spend(keys: string[], ticket: string, departed: Departed): void {
    void sleep(0).then(() => this.attempt(SPEND, keys, ticket, departed));
  }

  /** Ends the retries, whose timers would keep the process alive. */
  stopRetrying(): void {
    this.stopping.abort();
  }

  private attempt(script: string, keys: string[], ticket: string, departed: Departed | undefined): void {
    const { driver } = this.backend;
    const mark = driver.resendMark();
    this.backend.run(
      script,
      keys,
      [ticket],
      // The second copy of a command finds nothing because the first one worked.
      (found) => departed?.(Number(found) === 0 && driver.resendMark() === mark),
      () => {
        departed?.(false);
        this.retry(script, keys, ticket, now() + this.lease);
      },
    );
  }

  private retry(script: string, keys: string[], ticket: string, expiry: number): void {
    const { driver } = this.backend;
    if (now() >= expiry || driver.hasEnded()) return;
    const again = (): void => this.retry(script, keys, ticket, expiry);
    sleep(RETRY_AFTER_MS, { signal: this.stopping.signal }).then(
      () => (driver.isReady() ? this.backend.run(script, keys, [ticket], ignore, again) : again()),
      ignore,
    );
  }
}

function ignore(): void {}
