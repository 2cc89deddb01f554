import type { Channel } from 'node:diagnostics_channel';
import { hostProcess } from '../core/host.js';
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

  constructor() {
    const channels = hostProcess()?.getBuiltinModule?.('node:diagnostics_channel');
    this.acquire = channels?.channel('unpark:acquire');
    this.release = channels?.channel('unpark:release');
  }

  acquired({ kind, name }: Identity, waitTime: number): void {
    if (!name || !this.acquire?.hasSubscribers) return;
    if (this.unpublished.push({ kind, name, waitTime }) === 1)
      void Promise.resolve().then(() => this.flush());
  }

  released({ kind, name }: Identity, holdTime: number): void {
    if (!name || !this.release?.hasSubscribers) return;
    this.flush();
    this.release.publish({ kind, name, holdTime } satisfies ReleaseEvent);
  }

  private flush(): void {
    for (const event of this.unpublished.splice(0)) this.acquire!.publish(event);
  }
}
