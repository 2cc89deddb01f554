// What the queues should do, said with arrays and linear searches, and none of the library's code.

export type Kind = 'blocking' | 'synchronous' | 'transfer' | 'priority' | 'delay';

/** `rank` orders a priority queue, and is the due time in a delay queue. */
export interface Item {
  id: number;
  rank: number;
}

/** A put if it has an item, and otherwise a take. */
export interface Offer {
  queue: ModelQueue;
  item?: Item;
}

export interface Call {
  type: 'put' | 'take' | 'transfer' | 'batch' | 'next' | 'select';
  offers: Offer[];
  signal?: number;
  deadline: number;
  batch?: { max: number; linger: number; ids: number[] };
  outcome?: unknown;
}

export interface ModelQueue {
  kind: Kind;
  capacity: number;
  stored: (Item & { transfer?: Call })[];
  /** What a consumer is told in the end. */
  closedWith?: 'ClosedError' | 'broke';
}

export class Model {
  time = 0;
  calls: Call[] = [];
  readonly queues: ModelQueue[];
  readonly aborted = new Set<number | undefined>();

  constructor(shapes: { kind: Kind; capacity: number }[]) {
    this.queues = shapes.map((shape) => ({ ...shape, stored: [] }));
  }

  /** Who waits to put or to take, in order. */
  line(queue: ModelQueue, puts: boolean) {
    return this.calls
      .filter((call) => !this.aborted.has(call.signal))
      .flatMap((call) => call.offers.map((offer) => ({ call, offer })))
      .filter(({ offer }) => offer.queue === queue && !!offer.item === puts && !this.isImpossible(offer))
      .filter(({ call }) => !queue.stored.some((item) => item.transfer === call));
  }

  offer(queue: ModelQueue, item: Item): boolean {
    if (queue.closedWith) return false;
    if (queue.capacity === 0) {
      const [taker] = this.line(queue, false);
      if (taker) this.give(taker.call, taker.offer, item.id);
      return !!taker;
    }
    if (queue.stored.length === queue.capacity) return false;
    this.store(queue, item);
    this.settle();
    return true;
  }

  drain(queue: ModelQueue, max: number): number[] {
    const ids = this.takeReady(queue, max);
    this.settle();
    return ids;
  }

  /** The outcome of `call` if it needs no waiting. */
  attempt(call: Call): unknown {
    for (const offer of call.offers) {
      const { queue, item } = offer;
      if (this.isImpossible(offer)) {
        if (queue.closedWith === 'broke') break;
      } else if (call.batch) {
        const { ids, max, linger } = call.batch;
        ids.push(...this.drain(queue, max));
        if (ids.length === max || (ids.length && !linger)) return { value: ids };
        if (ids.length) call.deadline = Math.min(call.deadline, this.time + linger);
      } else if (item) {
        const mustWait = call.type === 'transfer' && !this.line(queue, false).length;
        if (!mustWait && this.offer(queue, item)) return this.success(call, offer);
      } else {
        const [id] = this.drain(queue, 1);
        if (id !== undefined) return this.success(call, offer, id);
      }
    }
    return this.dismissal(call);
  }

  start(call: Call): void {
    call.outcome = this.aborted.has(call.signal) ? { error: 'stop' } : this.attempt(call);
    if (call.outcome) return;
    this.calls.push(call);
    if (call.deadline <= this.time) this.end(call, { error: 'TimeoutError' });
    this.settle();
  }

  abort(signal: number): void {
    this.aborted.add(signal);
    for (const call of this.calls.filter((call) => call.signal === signal)) {
      this.end(call, { error: 'stop' });
      this.settle();
    }
  }

  /** Removes the items that match, and cancels their transfers. Says whether there were any. */
  discard(queue: ModelQueue, matches: (id: number) => boolean): boolean {
    const found = queue.stored.some(({ id }) => matches(id));
    const transfers = this.transfers(queue).filter((call) => matches(call.offers[0]!.item!.id));
    for (const call of transfers) this.end(call, { error: 'CancellationError' });
    queue.stored = queue.stored.filter(({ id }) => !matches(id));
    this.settle();
    return found || transfers.length > 0;
  }

  close(queue: ModelQueue, error: ModelQueue['closedWith']): void {
    queue.closedWith ??= error;
    this.settle();
  }

  end(call: Call, outcome: unknown): void {
    call.outcome = call.batch?.ids.length ? { value: call.batch.ids } : outcome;
    this.calls = this.calls.filter((other) => other !== call);
    for (const queue of this.queues) queue.stored = queue.stored.filter((item) => item.transfer !== call);
  }

  advanceTo(time: number): void {
    while (this.time < time) {
      const dues = this.queues.flatMap((queue) => queue.stored.map((item) => item.rank));
      const events = [...dues, ...this.calls.map((call) => call.deadline)];
      this.time = Math.min(time, ...events.filter((at) => at > this.time));
      for (const call of this.calls)
        if (call.deadline === this.time) this.end(call, { error: 'TimeoutError' });
      this.settle();
    }
  }

  transfers(queue: ModelQueue): Call[] {
    return this.calls.filter((call) => call.type === 'transfer' && call.offers[0]!.queue === queue);
  }

  private settle(): void {
    for (const queue of this.queues) while (this.step(queue));
    for (const call of this.calls) {
      const outcome = this.dismissal(call);
      if (outcome) this.end(call, outcome);
    }
  }

  private step(queue: ModelQueue): boolean {
    const [[putter], [taker]] = [this.line(queue, true), this.line(queue, false)];
    if (putter && queue.stored.length < queue.capacity) {
      const { call, offer } = putter;
      this.store(queue, offer.item!, call.type === 'transfer' ? call : undefined);
      if (call.type !== 'transfer') this.end(call, this.success(call, offer));
      return true;
    }
    const [id] = taker && queue.capacity ? this.takeReady(queue, 1) : [];
    if (id !== undefined) this.give(taker!.call, taker!.offer, id);
    return id !== undefined;
  }

  private store(queue: ModelQueue, item: Item, transfer?: Call): void {
    queue.stored.push({ ...item, transfer });
    if (queue.kind === 'priority' || queue.kind === 'delay') queue.stored.sort((a, b) => a.rank - b.rank);
  }

  private takeReady(queue: ModelQueue, max: number): number[] {
    const ids = [];
    while (ids.length < max) {
      const [[putter], [item]] = [this.line(queue, true), queue.stored];
      if (queue.capacity === 0 && putter) {
        this.end(putter.call, this.success(putter.call, putter.offer));
        ids.push(putter.offer.item!.id);
      } else if (item && (queue.kind !== 'delay' || item.rank <= this.time)) {
        queue.stored.shift();
        if (item.transfer) this.end(item.transfer, { value: undefined });
        ids.push(item.id);
      } else break;
    }
    return ids;
  }

  private give(call: Call, offer: Offer, id: number): void {
    if (!call.batch) return this.end(call, this.success(call, offer, id));
    const { ids, max, linger } = call.batch;
    if (ids.push(id) === 1) call.deadline = Math.min(call.deadline, this.time + linger);
    if (!linger) ids.push(...this.takeReady(offer.queue, max - 1));
    if (!linger || ids.length === max) this.end(call, undefined);
  }

  private success(call: Call, offer: Offer, value?: number) {
    if (call.type === 'select') return { value: { key: String(call.offers.indexOf(offer)), value } };
    return { value: call.type === 'next' ? { value, done: false } : value };
  }

  private isImpossible({ queue, item }: Offer): boolean {
    return !!queue.closedWith && (!!item || queue.stored.length === 0);
  }

  /** How `close` ends `call`, if it does. */
  private dismissal(call: Call): { error?: string; value?: unknown } | undefined {
    const impossible = call.offers.filter((offer) => this.isImpossible(offer));
    if (call.batch?.ids.length && impossible.length) return { value: call.batch.ids };
    const isBroken = impossible.some(({ queue }) => queue.closedWith === 'broke');
    if (isBroken && call.type !== 'put' && call.type !== 'transfer') return { error: 'broke' };
    if (impossible.length < call.offers.length) return undefined;
    return call.type === 'next' ? { value: { value: undefined, done: true } } : { error: 'ClosedError' };
  }
}
