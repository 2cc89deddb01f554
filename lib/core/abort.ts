// Any number of subscribers share one listener per signal, because `addEventListener` takes time
// linear in the listeners present, and Node warns past ten.

export interface AbortSubscriber {
  abort(reason: unknown): void;
}

const subscribersOf = new WeakMap<AbortSignal, Set<AbortSubscriber>>();

/** The errors that stand in for the `reason` of a polyfill's signal. */
const madeReasons = new WeakMap<AbortSignal, Error>();

/** Why `signal` aborted. A polyfill's signal has no `reason`, and gets an `AbortError`: the same one each time. */
export function abortReason(signal: AbortSignal): unknown {
  if (signal.reason !== undefined) return signal.reason;
  const reason = madeReasons.get(signal) ?? new Error('This operation was aborted');
  reason.name = 'AbortError';
  madeReasons.set(signal, reason);
  return reason;
}

/**
 * The signals whose subscribers have yet to be told. A subscriber may abort another signal, in a chain of any
 * length. So only the outermost call works through this list, and the stack does not grow.
 */
const aborted: AbortSignal[] = [];

function notifySubscribers(this: AbortSignal): void {
  aborted.push(this);
  if (aborted.length > 1) return;
  try {
    for (const signal of aborted) {
      const reason = abortReason(signal);
      for (const subscriber of subscribersOf.get(signal) ?? []) {
        unsubscribe(signal, subscriber);
        subscriber.abort(reason);
      }
    }
  } finally {
    aborted.length = 0;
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
  if (subscribers === undefined) return;
  subscribers.delete(subscriber);
  if (subscribers.size > 0) return;
  subscribersOf.delete(signal);
  signal.removeEventListener('abort', notifySubscribers);
}

/**
 * The signal handed to a piece of work: made on first use, and following a parent signal until
 * `detach`. Unlike with `AbortSignal.any`, the parent then keeps nothing of it.
 */
export class AbortScope implements AbortSubscriber {
  #controller: AbortController | undefined;
  #parent: AbortSignal | undefined;

  constructor(parent?: AbortSignal) {
    this.#parent = parent;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#parent?.aborted) this.#controller.abort(abortReason(this.#parent));
      else if (this.#parent) subscribe(this.#parent, this);
    }
    return this.#controller.signal;
  }

  /** The first reason stays. If the parent aborted earlier, that is the parent's, also if the signal is made only now. */
  abort(reason: unknown): void {
    if (!this.signal.aborted) this.#controller!.abort(reason);
  }

  /** Throws the parent's reason if it has aborted. It makes no signal. */
  checkParent(): void {
    if (this.#parent?.aborted) throw abortReason(this.#parent);
  }

  /** Stops following the parent. Call it when the work has ended. */
  detach(): void {
    if (this.#parent && this.#controller) unsubscribe(this.#parent, this);
    // An aborted parent is kept, so that a signal which is first read after the work still shows the abort.
    if (!this.#parent?.aborted) this.#parent = undefined;
  }
}

const ownSignal: PropertyDescriptor = {
  enumerable: true,
  get(this: object): unknown {
    return Reflect.get(this.constructor.prototype as object, 'signal', this);
  },
};

/** Makes the `signal` getter of a context's class an own property, which `{ ...context }` then keeps. */
export function keepSignalInSpread<C extends { readonly signal: AbortSignal }>(context: C): C {
  return Object.defineProperty(context, 'signal', ownSignal);
}
