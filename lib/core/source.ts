// How a limiter asks one of the library's own rates or semaphores. The public `acquire` cannot say that a call
// has to wait, give an unused grant back, or change what a grant counts, so each of them also has this port.

/** Registered, so that a limiter from another copy of the package finds the port too. */
export const SOURCE: unique symbol = /* @__PURE__ */ Symbol.for('unpark.source');

export interface SourcePort {
  /** A rate's grant is used up by a start. Permits are held until they are released. */
  readonly kind: 'rate' | 'permits';
  /** A local source has no keys, and knows within `ask` whether the call must wait. */
  readonly isLocal: boolean;
  /** A rate's limit at this moment. */
  readonly limit?: number;
  /** A rate's own `acquire`. If a subclass or a spy has replaced that, the limiter calls the replacement. */
  readonly acquire?: unknown;
  /** Works as `acquire` does, but ignores the object's `defaults`. It rejects, and never throws. */
  ask(request: SourceAsk): Promise<SourceGrant>;
  /**
   * For a task of cost 0, which never asked this rate but now has a cost: a grant that counts 0 and started
   * `age` milliseconds ago. It waits for nothing, and its `setCost` works as any other's.
   */
  backdate?(age: number, key: unknown): Pick<SourceGrant, 'setCost'>;
}

export interface SourceAsk {
  readonly weight: number;
  /** The task's own key, not yet checked. It is undefined for a local source and for a shared one. */
  readonly key?: unknown;
  /** Withdraws the call while it waits. It has no effect on a grant. */
  readonly signal: AbortSignal;
  readonly priority?: number | undefined;
  /** 0 for "now or never", which rejects with `TimeoutError` in place of waiting. */
  readonly timeout?: 0 | undefined;
  /** Called at most once, when it is known that the call must wait in line. It may abort `signal`. */
  onQueued(): void;
}

/** Permits, or room in a rate. Room in a rate is only reserved, and does not age, until `start`. */
export interface SourceGrant {
  /** A rate counts the grant from now on. For permits this does nothing. */
  start(): void;
  /** Gives back permits, or room in a rate that was never started. Otherwise it does nothing. It never throws. */
  release(): void;
  /** Changes what a started grant counts in its rate, still from its start. For permits this does nothing. */
  setCost(cost: number): void;
  /** Whether reserved room has been taken since the grant: by a raised cost, a lower limit or a pause. */
  isStale?(): boolean;
  /** Calls `listener` once if a lease is lost while it holds permits or reserved room: at once, if it is lost already. */
  onLost?(listener: (error: Error) => void): void;
}

export function portOf(value: object): SourcePort | undefined {
  return (value as { [SOURCE]?: SourcePort })[SOURCE];
}

/** Gives every instance of a class its port, without showing that in the class's public type. */
export function definePort<T extends object>(prototype: T, portFor: (self: T) => SourcePort): void {
  Object.defineProperty(prototype, SOURCE, {
    get(this: T): SourcePort {
      return portFor(this);
    },
  });
}
