import { Alarm, now } from '../core/clock.js';
import { sleep } from '../core/sleep.js';
import type { Backend } from './backend.js';
import { LEAVE, SPEND } from './scripts.js';

/** How long a caller is kept waiting for a release to be confirmed. */
const CONFIRM_WITHIN_MS = 1000;
const RETRY_AFTER_MS = 100;

/** Takes tickets off the server. It tries for one lease, after which they have expired anyway. */
export class Departures {
  private readonly unconfirmed = new Set<Promise<boolean>>();
  private readonly closing = new AbortController();

  constructor(
    private readonly backend: Backend,
    private readonly lease: number,
  ) {}

  /** Never rejects. Resolves with true if the ticket is known to have been gone already. */
  send(keys: string[], ticket: string, isSpent: boolean): Promise<boolean> {
    const confirmed = new Promise<boolean>((resolve) => {
      const settle = (wasGone: boolean): void => {
        alarm.clear();
        this.unconfirmed.delete(confirmed);
        resolve(wasGone);
      };
      const alarm = new Alarm(() => settle(false)).set(now() + CONFIRM_WITHIN_MS);
      const script = isSpent ? SPEND : LEAVE;
      // A rate's interval must start after the caller has acted on its grant, which is later in this turn.
      const attempt = isSpent
        ? sleep(0).then(() => this.attempt(script, keys, ticket))
        : this.attempt(script, keys, ticket);
      attempt.then(settle, () => {
        settle(false);
        void this.retry(script, keys, ticket);
      });
    });
    this.unconfirmed.add(confirmed);
    return confirmed;
  }

  /** Waits for what is under way, and ends the retries, whose timers would keep the process alive. */
  async close(): Promise<void> {
    await Promise.all(this.unconfirmed);
    this.closing.abort();
  }

  private async attempt(script: string, keys: string[], ticket: string): Promise<boolean> {
    const { driver } = this.backend;
    const mark = driver.resendMark();
    const found = Number(await this.backend.run(script, keys, [ticket]));
    // The second copy of a command finds nothing because the first one worked.
    return found === 0 && driver.resendMark() === mark;
  }

  private async retry(script: string, keys: string[], ticket: string): Promise<void> {
    const { driver } = this.backend;
    const { signal } = this.closing;
    const expiry = now() + this.lease;
    while (now() < expiry && !signal.aborted && !driver.hasEnded()) {
      try {
        await sleep(RETRY_AFTER_MS, { signal });
        if (driver.isReady()) return void (await this.backend.run(script, keys, [ticket]));
      } catch {
        // The loop's condition decides whether to go on.
      }
    }
  }
}
