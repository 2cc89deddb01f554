// Any number of subscribers share one listener per signal, because `addEventListener` takes time
// linear in the listeners present, and Node warns past ten.

export interface AbortSubscriber {
  abort(reason: unknown): void;
}

const subscribersOf = new WeakMap<AbortSignal, Set<AbortSubscriber>>();

function notifySubscribers(this: AbortSignal): void {
  for (const subscriber of subscribersOf.get(this) ?? []) {
    unsubscribe(this, subscriber);
    subscriber.abort(this.reason);
  }
}

/** Calls `subscriber.abort` once when `signal`, which must not have aborted yet, aborts. */
export function subscribe(signal: AbortSignal, subscriber: AbortSubscriber): void {
  const subscribers = subscribersOf.get(signal);
  if (subscribers) {
    subscribers.add(subscriber);
  } else {
    subscribersOf.set(signal, new Set([subscriber]));
    signal.addEventListener('abort', notifySubscribers);
  }
}

export function unsubscribe(signal: AbortSignal, subscriber: AbortSubscriber): void {
  const subscribers = subscribersOf.get(signal);
  if (subscribers?.delete(subscriber) && !subscribers.size) {
    subscribersOf.delete(signal);
    signal.removeEventListener('abort', notifySubscribers);
  }
}

/**
 * The signal handed to a piece of work: made on first use, and following a parent signal until
 * `detach`. Unlike with `AbortSignal.any`, the parent then keeps nothing of it.
 */
export class AbortScope implements AbortSubscriber {
  private controller: AbortController | undefined = undefined;

  constructor(private parent?: AbortSignal) {}

  get signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      if (this.parent?.aborted) this.controller.abort(this.parent.reason);
      else if (this.parent) subscribe(this.parent, this);
    }
    return this.controller.signal;
  }

  /** The first reason stays, and the parent's counts even if nobody had asked for the signal yet. */
  abort(reason: unknown): void {
    if (!this.signal.aborted) this.controller?.abort(reason);
  }

  /** Stops following the parent. Call it when the work has ended. */
  detach(): void {
    const { parent } = this;
    if (parent && this.controller) unsubscribe(parent, this);
    // An abort that came during the work must still show to whoever first looks afterwards.
    if (!parent?.aborted) this.parent = undefined;
  }
}
