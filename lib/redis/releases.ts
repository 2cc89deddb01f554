// Tells Redis that a ticket has been released, withdrawn or spent, or has a new cost. A command that fails is
// retried for one lease, because by then an unreleased ticket has expired anyway.
import { now } from '../core/clock.js';
import { sleep } from '../core/sleep.js';
import type { Activity } from './activity.js';
import { type Backend, RETRY_AFTER_MS } from './backend.js';
import type { Call } from './batcher.js';
import type { Delivery } from './driver.js';
import { messageOf } from './errors.js';
import type { Beating, Heartbeat, Membership } from './heartbeat.js';
import { FOUND, type Operation, UNFINISHED } from './operations.js';

/** How long a caller waits for Redis to confirm a release, rounded up to the next beat. */
const CONFIRM_WITHIN_MS = 500;

/** The errors with which a server that is being replaced says that it did not run the script. */
const NOT_RUN = /^(READONLY|LOADING|CLUSTERDOWN|MASTERDOWN|NOREPLICAS) /;

/** What the releases of one primitive share. */
interface ReleaseHost {
  readonly backend: Backend;
  readonly leaseMs: number;
  readonly heartbeat: Heartbeat;
  readonly activity: Activity;
}

/** @param wasLost Whether the ticket is known to have been gone already, so that its lease was lost. */
type OnAnswer = (wasLost: boolean) => void;

/** One command, with its retries. It is timed by the heartbeat, which saves a timer for each release. */
class Release implements Beating, Call {
  /** Resolves when Redis has answered, or when it is no use to wait for that. Retries may go on afterwards. */
  readonly confirmed: Promise<void>;
  private resolve!: () => void;
  private membership: Membership | undefined;
  private beats = 0;
  private giveUpAt = Infinity;

  constructor(
    private readonly host: ReleaseHost,
    private readonly stopRetries: AbortSignal,
    readonly operation: Operation,
    readonly keys: string[],
    readonly args: string[],
    private onAnswer: OnAnswer | undefined,
  ) {
    this.confirmed = new Promise((resolve) => {
      this.resolve = resolve;
    });
    this.membership = host.heartbeat.add(this);
    host.activity.begin('release');
  }

  get tickets(): number {
    return this.args.length;
  }

  get tracksDelivery(): boolean {
    return this.onAnswer !== undefined;
  }

  send(): void {
    this.host.backend.batcher.submit(this);
  }

  beat(): void {
    if (this.beats * this.host.heartbeat.period >= CONFIRM_WITHIN_MS) this.confirm();
    this.beats++;
  }

  onReply(reply: unknown, delivery: Delivery): void {
    const flags = Number(reply);
    if (flags & UNFINISHED) this.finishAdmitting();
    // The second copy of a command finds no ticket, because the first copy removed it.
    const wasMissing = !(flags & FOUND) && delivery !== 'repeated';
    this.onAnswer?.(wasMissing || delivery === 'deposed');
    this.confirm();
  }

  onFailure(error: unknown): void {
    const isSlotMoving = this.host.backend.isSlotMoving(error);
    if (isSlotMoving && this.keys.length > 1) return this.sendKeyByKey();
    if (!isSlotMoving && !NOT_RUN.test(messageOf(error))) {
      // The script may have run. If a retry finds no ticket, that does not show that the lease was lost.
      this.onAnswer = undefined;
      this.confirm();
    }
    this.giveUpAt = Math.min(this.giveUpAt, now() + this.host.leaseMs);
    this.retry();
  }

  /** The keys of a migrating slot may be on two nodes. They need not be released in one step. */
  private sendKeyByKey(): void {
    const { host, stopRetries, operation, args, onAnswer } = this;
    const parts = this.keys.map((key) => new Release(host, stopRetries, operation, [key], args, onAnswer));
    for (const part of parts) part.send();
    void Promise.all(parts.map((part) => part.confirmed)).then(() => this.confirm());
  }

  private retry(): void {
    const { driver } = this.host.backend;
    if (now() >= this.giveUpAt || driver.hasEnded()) return;
    sleep(RETRY_AFTER_MS, { signal: this.stopRetries }).then(
      () => (driver.isReady() ? this.send() : this.retry()),
      ignore,
    );
  }

  /** One script admits a limited number of waiters. If this fails, their own renewals admit the rest. */
  private finishAdmitting(): void {
    const { backend, leaseMs } = this.host;
    const onReply = (reply: unknown): void => {
      const [askAgainIn] = reply as unknown[];
      if (Number(askAgainIn) === 0) this.finishAdmitting();
    };
    backend.batcher.submit({
      operation: 'RENEW',
      keys: this.keys,
      args: [String(leaseMs)],
      onReply,
      onFailure: ignore,
    });
  }

  private confirm(): void {
    if (!this.membership) return;
    this.host.heartbeat.delete(this.membership);
    this.membership = undefined;
    this.resolve();
    this.host.activity.end('release');
  }
}

export class Releases {
  private readonly stopping = new AbortController();

  constructor(private readonly host: ReleaseHost) {}

  /** Releases or withdraws a ticket. Call it before the ticket's claim or lease ends. */
  leave(keys: string[], ticket: string, onAnswer?: OnAnswer): Promise<void> {
    const confirmed = this.send('LEAVE', keys, [ticket], onAnswer);
    // After its last call, a program may close the client without awaiting the release.
    if (this.host.activity.openCalls <= 1) this.host.backend.batcher.flush();
    return confirmed;
  }

  /** Resolves when Redis has confirmed the command, or has been silent for too long. It never rejects. */
  send(operation: Operation, keys: string[], args: string[], onAnswer?: OnAnswer): Promise<void> {
    const release = new Release(this.host, this.stopping.signal, operation, keys, args, onAnswer);
    release.send();
    return release.confirmed;
  }

  /** Waits for the releases under way, and then ends the retries, whose timers would keep the process alive. */
  async close(): Promise<void> {
    const releases = this.host.heartbeat.members().filter((member) => member instanceof Release);
    await Promise.all(releases.map((release) => release.confirmed));
    this.stopping.abort();
  }
}

function ignore(): void {}
