// The rules for one response body, whichever kind of stream it is: when it gives up its slot, and when it fails.
// The code for each kind of stream reports here what the stream does.
import { abortReason, type AbortSubscriber, subscribe, unsubscribe } from '../core/abort.js';
import { Alarm, backgroundTimer, now } from '../core/clock.js';
import { TimeoutError } from '../core/errors.js';
import type { Identity } from '../core/identity.js';

export interface BodySettings {
  readonly identity: Identity;
  readonly readAhead: number;
  readonly unreadTimeout: number;
  readonly bodyTimeout: number;
}

/** The attempt that a body belongs to. */
export interface BodyOwner {
  /** Aborts if the attempt loses its lease. Undefined where it has none. */
  readonly leaseSignal: AbortSignal | undefined;
  /** The body has arrived, failed or been given up, so it no longer needs the slot. */
  bodyReleased(): void;
  /** A timer that does not keep the process alive may release the slot at `deadline`. */
  expectRelease(deadline: number): void;
  closeConnection(reason: unknown): void;
}

export class BodyWatch implements AbortSubscriber {
  /** Why the body failed, if it has. */
  failure: unknown;
  /** Fails the stream with `failure`. The code for the stream sets it. */
  onFailure: (() => void) | undefined;
  readonly settings: BodySettings;
  /** Undefined once the body has ended. */
  #owner: BodyOwner | undefined;
  #holdsSlot = true;
  #silence: Alarm | undefined;
  #clearUnreadTimer: (() => void) | undefined;

  constructor(settings: BodySettings, owner: BodyOwner) {
    this.settings = settings;
    this.#owner = owner;
  }

  /** Whether the body can fail for a reason of ours, which needs a stream that we control. */
  get canFail(): boolean {
    return this.settings.bodyTimeout < Infinity || this.#owner?.leaseSignal !== undefined;
  }

  /** Call it once `onFailure` is set. */
  followLease(): void {
    const signal = this.#owner?.leaseSignal;
    if (signal?.aborted) this.abort(abortReason(signal));
    else if (signal) subscribe(signal, this);
  }

  /** There is room for more of the body, so the server has `bodyTimeout` from now to send some. */
  startSilenceTimer(): void {
    const { bodyTimeout, identity } = this.settings;
    if (!this.#owner || bodyTimeout === Infinity) return;
    this.#silence ??= new Alarm(() => {
      const message = `Timed out after ${bodyTimeout} ms waiting for ${identity.label}: the server stopped sending the body`;
      this.abort(new TimeoutError(message));
    });
    this.#silence.set(now() + bodyTimeout);
  }

  /** The read-ahead is full, so it is the reader that holds the body back. */
  stopSilenceTimer(): void {
    this.#silence?.clear();
  }

  /** Asks `isIgnored` after each `unreadTimeout`. Once it says yes, the body gives up its slot, and stays readable. */
  startUnreadTimer(isIgnored: () => boolean): void {
    this.stopUnreadTimer();
    const { unreadTimeout } = this.settings;
    if (!this.#holdsSlot || unreadTimeout === Infinity) return;
    const deadline = now() + unreadTimeout;
    const ring = (): void => {
      if (now() < deadline) this.#clearUnreadTimer = backgroundTimer(deadline - now(), ring);
      else if (isIgnored()) this.#releaseSlot();
      else this.startUnreadTimer(isIgnored);
    };
    this.#clearUnreadTimer = backgroundTimer(unreadTimeout, ring);
    this.#owner?.expectRelease(deadline);
  }

  stopUnreadTimer(): void {
    this.#clearUnreadTimer?.();
    // The timer refers to the stream, which must be garbage-collected if it is abandoned.
    this.#clearUnreadTimer = undefined;
  }

  /** The body has arrived, failed or been cancelled. */
  end(): void {
    const signal = this.#owner?.leaseSignal;
    if (signal) unsubscribe(signal, this);
    this.stopSilenceTimer();
    this.#releaseSlot();
    this.#owner = undefined;
  }

  /** Fails the body with `error`, and closes its connection. */
  abort(error: unknown): void {
    this.failure = error;
    this.onFailure?.();
    this.#owner?.closeConnection(error);
    this.end();
  }

  #releaseSlot(): void {
    if (!this.#holdsSlot) return;
    this.#holdsSlot = false;
    this.stopUnreadTimer();
    this.#owner?.bodyReleased();
  }
}

/** The methods that read a body whole, and give a promise. Not every kind of response has all of them. */
export const WHOLE_READS = ['arrayBuffer', 'blob', 'buffer', 'bytes', 'formData', 'json', 'text'];

/** Shadows a member of `target`, without showing among its keys. */
export function shadow(target: object, key: PropertyKey, value: unknown): void {
  Object.defineProperty(target, key, { value, configurable: true, writable: true });
}

/** Makes `response.text()` and the like reject with the body's real failure. Chromium and node-fetch hide it. */
export function revealFailure(response: Response, watch: BodyWatch): void {
  for (const name of WHOLE_READS) {
    const read = Reflect.get(response, name) as (() => Promise<unknown>) | undefined;
    if (typeof read !== 'function') continue;
    shadow(response, name, async () => {
      try {
        return await read.call(response);
      } catch (error) {
        throw watch.failure ?? error;
      }
    });
  }
}
