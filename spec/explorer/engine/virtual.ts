// A clock and a signal that cost next to nothing, since a full run makes millions of each.

export interface Timer {
  readonly at: number;
  readonly ring: () => void;
}

export class VirtualClock {
  time = 0;
  /** By deadline, and in order of setting among equals. */
  readonly timers: Timer[] = [];

  set(ms: number, ring: () => void): Timer {
    const timer = { at: this.time + ms, ring };
    this.timers.splice(this.timers.findLastIndex(({ at }) => at <= timer.at) + 1, 0, timer);
    return timer;
  }

  clear(timer: Timer | undefined): void {
    const index = timer ? this.timers.indexOf(timer) : -1;
    if (index >= 0) this.timers.splice(index, 1);
  }

  advanceTo(time: number): void {
    while (this.timers[0] && this.timers[0].at <= time) {
      const timer = this.timers.shift()!;
      this.time = timer.at;
      timer.ring();
    }
    this.time = time;
  }
}

/** Makes the global time follow `current()`, until the function that it returns is called. */
export function installClock(current: () => VirtualClock): () => void {
  const fakes = {
    performance: { now: () => current().time },
    setTimeout: (ring: () => void, ms = 0) => current().set(ms, ring),
    clearTimeout: (timer?: Timer) => current().clear(timer),
  };
  const originals = Object.entries(fakes).map(([name, value]) => {
    const original = Object.getOwnPropertyDescriptor(globalThis, name)!;
    Object.defineProperty(globalThis, name, { value, configurable: true, writable: true });
    return [name, original] as const;
  });
  return () => originals.forEach(([name, original]) => Object.defineProperty(globalThis, name, original));
}

export class VirtualSignal {
  aborted = false;
  reason: unknown = undefined;
  listeners: (() => void)[] = [];

  addEventListener(_type: string, listener: () => void): void {
    if (!this.listeners.includes(listener)) this.listeners = [...this.listeners, listener];
  }

  removeEventListener(_type: string, listener: () => void): void {
    this.listeners = this.listeners.filter((other) => other !== listener);
  }

  abort(reason: unknown): void {
    this.aborted = true;
    this.reason = reason;
    for (const listener of this.listeners) if (this.listeners.includes(listener)) listener.call(this);
  }
}
