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

/** Publishes the times of named primitives, in runtimes that have `node:diagnostics_channel`. */
export class Channels {
  private readonly acquire: Channel | undefined;
  private readonly release: Channel | undefined;
  /** A grant is half done when it is traced, so subscribers, which may use the lock, hear of it later. */
  private readonly unpublished: AcquireEvent[] = [];
  private published = 0;
  private flushIsDue = false;

  constructor() {
    const channels = hostProcess()?.getBuiltinModule?.('node:diagnostics_channel');
    this.acquire = channels?.channel('unpark:acquire');
    this.release = channels?.channel('unpark:release');
  }

  acquired({ kind, name }: Identity, waitTime: number): AcquireEvent | undefined {
    if (!name || !this.acquire?.hasSubscribers) return undefined;
    const event = { kind, name, waitTime };
    this.unpublished.push(event);
    if (!this.flushIsDue) void Promise.resolve().then(this.flushAsDue);
    this.flushIsDue = true;
    return event;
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

  private readonly flushAsDue = (): void => {
    this.flushIsDue = false;
    this.flush();
  };

  /** A subscriber may add events and flush again, so the position is kept outside the loop. */
  private flush(): void {
    const events = this.unpublished;
    while (this.published < events.length) this.acquire!.publish(events[this.published++]);
    // Popping keeps the array's storage, which setting its length would free.
    for (; this.published > 0; this.published--) events.pop();
  }
}
