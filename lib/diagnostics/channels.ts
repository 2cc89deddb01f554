import type { Channel } from 'node:diagnostics_channel';
import { hostProcess } from '../core/platform.js';
import type { Identity } from '../core/identity.js';

/** The message on the `unpark:acquire` channel. */
export interface AcquireEvent {
  /** The class of the primitive, such as `'Mutex'`. */
  kind: string;
  /** Its `name` option. A primitive without one is not published. */
  name: string;
  /** Milliseconds from the call to the grant. */
  waitTime: number;
}

/** The message on the `unpark:release` channel. */
export interface ReleaseEvent {
  /** The class of the primitive, such as `'Mutex'`. */
  kind: string;
  /** Its `name` option. A primitive without one is not published. */
  name: string;
  /** Milliseconds from the grant to the release. */
  holdTime: number;
}

/** The message on the `unpark:reject` channel. */
export interface RejectEvent {
  /** The class of the primitive, such as `'Mutex'`. */
  kind: string;
  /** Its `name` option. A primitive without one is not published. */
  name: string;
  /** Milliseconds from the call to the failure. */
  waitTime: number;
  /** `'timeout'` for the call's `timeout`, `'overload'` for `maxWaiters`, and `'abort'` for a signal or any other cause. */
  reason: 'timeout' | 'overload' | 'abort';
}

/** Publishes the times of named primitives, in runtimes that have `node:diagnostics_channel`. */
export class Channels {
  private readonly acquire: Channel | undefined;
  private readonly release: Channel | undefined;
  private readonly reject: Channel | undefined;
  /** A grant or a failure is half done when it is traced. Subscribers may use the lock, so they hear of it later. */
  private readonly unpublished: (AcquireEvent | RejectEvent)[] = [];
  private published = 0;
  private flushIsDue = false;

  constructor() {
    const channels = hostProcess()?.getBuiltinModule?.('node:diagnostics_channel');
    this.acquire = channels?.channel('unpark:acquire');
    this.release = channels?.channel('unpark:release');
    this.reject = channels?.channel('unpark:reject');
  }

  acquired({ kind, name }: Identity, waitTime: number): AcquireEvent | undefined {
    if (!name || !this.acquire?.hasSubscribers) return undefined;
    const event = { kind, name, waitTime };
    this.publishLater(event);
    return event;
  }

  rejected({ kind, name }: Identity, waitTime: number, reason: RejectEvent['reason']): void {
    if (name && this.reject?.hasSubscribers) this.publishLater({ kind, name, waitTime, reason });
  }

  /** Takes `event` back if it is the latest, and nobody has heard of it. Says whether it did. */
  retract(event: AcquireEvent): boolean {
    const events = this.unpublished;
    return events.length > this.published && events.at(-1) === event && events.pop() === event;
  }

  released({ kind, name }: Identity, holdTime: number): void {
    if (!name || !this.release?.hasSubscribers) return;
    this.flush();
    this.release.publish({ kind, name, holdTime } satisfies ReleaseEvent);
  }

  private publishLater(event: AcquireEvent | RejectEvent): void {
    this.unpublished.push(event);
    if (!this.flushIsDue) void Promise.resolve().then(this.flushAsDue);
    this.flushIsDue = true;
  }

  private readonly flushAsDue = (): void => {
    this.flushIsDue = false;
    this.flush();
  };

  /** A subscriber may add events and flush again, so the position is kept outside the loop. */
  private flush(): void {
    const events = this.unpublished;
    while (this.published < events.length) {
      const event = events[this.published++]!;
      const channel = 'reason' in event ? this.reject : this.acquire;
      channel!.publish(event);
    }
    // Popping keeps the array's storage, which setting its length would free.
    for (; this.published > 0; this.published--) events.pop();
  }
}
