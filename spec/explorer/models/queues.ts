import type { Timer } from '../engine/virtual.js';
import { failure, Model, type Options, type Wait } from './model.js';

interface Entry {
  readonly item: number;
  /** When it may come out. */
  readonly due: number;
  /** The transfer that waits for it to be received. */
  sender?: Wait<Request>;
}

/** A put if it has an entry, and otherwise a take. */
export interface Clause {
  readonly queue: QueueModel;
  readonly entry?: Entry;
  readonly key?: string;
}

/** A plain put or take is a select with one clause. */
interface Request {
  readonly clauses: Clause[];
  readonly isTransfer?: boolean;
  readonly batch?: { items: number[]; max: number; linger: number; timer?: Timer };
}

/** One line for the calls on any number of queues. After each change, the oldest that can go goes. */
export class Switchboard extends Model<Request> {
  private alarm: Timer | undefined;

  select(clauses: Record<string, Clause>, options?: Options): Promise<unknown> {
    const keyed = Object.entries(clauses).map(([key, clause]) => ({ ...clause, key }));
    return this.enqueue({ clauses: keyed }, options).promise;
  }

  serve(): void {
    while (this.line.some((wait, place) => this.advance(wait, place)));
    const { clock } = this.world;
    clock.clear(this.alarm);
    for (const { claim } of this.line) {
      const awaited = claim.clauses.find(({ queue, entry }) => !entry && queue.entries[0])?.queue.entries[0];
      if (!awaited) continue;
      this.alarm = clock.set(awaited.due - clock.time, () => this.serve());
      break;
    }
  }

  /** The waits with a put, or with a take, on `queue`. */
  waiting(queue: QueueModel, puts: boolean, among = this.line): Wait<Request>[] {
    return among.filter(({ claim }) => claim.clauses.some((it) => it.queue === queue && !!it.entry === puts));
  }

  /** Ends the first of `among` that waits on the other side of `clause`, and gives the item that passes. */
  meet({ queue, entry }: Clause, among = this.line): number | undefined {
    const [partner] = this.waiting(queue, !entry, among);
    if (!partner) return undefined;
    const theirs = partner.claim.clauses.find((it) => it.queue === queue && !it.entry === !!entry)!;
    this.commit(partner, theirs, entry?.item);
    return (entry ?? theirs.entry)!.item;
  }

  override quit(wait: Wait<Request>, error: unknown): void {
    const { batch, clauses } = wait.claim;
    this.world.clock.clear(batch?.timer);
    for (const { queue } of clauses) queue.entries = queue.entries.filter(({ sender }) => sender !== wait);
    if (batch?.items.length) wait.grant(batch.items);
    else wait.fail(error);
  }

  /** Returns whether anything changed. */
  private advance(wait: Wait<Request>, place: number): boolean {
    let impossible = 0;
    for (const clause of wait.claim.clauses) {
      const { queue, entry } = clause;
      if (queue.isClosed && (entry || queue.size === 0)) {
        // A producer is told only that the queue has closed, unless it is in a select.
        const error = (!entry || clause.key) && queue.closeError;
        if (!error && ++impossible < wait.claim.clauses.length) continue;
        this.quit(wait, error || failure('ClosedError'));
        return true;
      }
      if (queue.capacity === 0) {
        const item = this.meet(clause, this.line.slice(0, place));
        if (item === undefined) continue;
        this.commit(wait, clause, entry ? undefined : item);
        return true;
      }
      if (entry ? entry.sender || queue.size === queue.capacity : !queue.hasReady) continue;
      if (entry) queue.insert(entry);
      if (wait.claim.isTransfer) entry!.sender = wait;
      else this.commit(wait, clause, entry ? undefined : queue.shift());
      return true;
    }
    return false;
  }

  private commit(wait: Wait<Request>, { key }: Clause, value: number | undefined): void {
    const { batch } = wait.claim;
    if (!batch) return wait.grant(key ? { key, value } : value);
    if (batch.items.push(value!) === batch.max) this.quit(wait, undefined);
    else batch.timer ??= this.world.clock.set(batch.linger, () => this.quit(wait, undefined));
  }
}

/** All five queues: they differ in capacity, in which item is next, and in which methods they have. */
export class QueueModel {
  entries: Entry[] = [];
  isClosed = false;
  closeError: unknown;

  constructor(
    private readonly board: Switchboard,
    readonly capacity: number,
    private readonly leastFirst = false,
  ) {}

  get size(): number {
    return this.entries.length;
  }

  get hasReady(): boolean {
    return this.size > 0 && this.entries[0]!.due <= this.board.world.clock.time;
  }

  get waitingConsumers(): number {
    return this.board.waiting(this, false).length;
  }

  get waitingProducers(): number {
    return this.board.waiting(this, true).length;
  }

  toArray(): number[] {
    return this.entries.map(({ item }) => item);
  }

  insert(entry: Entry): void {
    this.entries.push(entry);
    this.entries.sort((a, b) => (this.leastFirst ? a.item - b.item : a.due - b.due));
  }

  shift(): number {
    const { item, sender } = this.entries.shift()!;
    sender?.grant();
    return item;
  }

  onTake(): Clause {
    return { queue: this };
  }

  onPut(item: number, options?: { delay?: number }): Clause {
    const due = options?.delay === undefined ? 0 : this.board.world.clock.time + options.delay;
    return { queue: this, entry: { item, due } };
  }

  put(item: number, options?: Options & { delay?: number }): Promise<void> {
    return this.board.enqueue({ clauses: [this.onPut(item, options)] }, options).promise;
  }

  transfer(item: number, options?: Options): Promise<void> {
    return this.board.enqueue({ clauses: [this.onPut(item)], isTransfer: true }, options).promise;
  }

  take(options?: Options): Promise<number> {
    return this.board.enqueue({ clauses: [this.onTake()] }, options).promise;
  }

  takeBatch(max: number, options: Options & { linger: number }): Promise<number[]> {
    const batch = { items: [], max, linger: options.linger };
    return this.board.enqueue({ clauses: [this.onTake()], batch }, options).promise;
  }

  offer(item: number): boolean {
    if (this.isClosed) return false;
    if (this.capacity === 0) return this.board.meet(this.onPut(item)) !== undefined;
    if (this.size === this.capacity) return false;
    this.insert({ item, due: 0 });
    this.board.serve();
    return true;
  }

  tryTransfer(item: number): boolean {
    return this.waitingConsumers > 0 && this.offer(item);
  }

  poll(): number | undefined {
    if (this.capacity === 0) return this.board.meet(this.onTake());
    const item = this.hasReady ? this.shift() : undefined;
    this.board.serve();
    return item;
  }

  clear(): void {
    for (const wait of this.board.waiting(this, true)) {
      if (wait.claim.isTransfer) this.board.quit(wait, failure('CancellationError'));
    }
    this.entries = [];
    this.board.serve();
  }

  close(error?: unknown): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.closeError = error;
    this.board.serve();
  }

  /** An iterator that is asked for one item, and then told to stop. */
  values() {
    const ended = { value: undefined, done: true };
    let wait: Wait<Request>;
    return {
      next: () =>
        (wait = this.board.enqueue({ clauses: [this.onTake()] })).promise.then(
          (value) => ({ value, done: false }),
          (error) => (error.name === 'ClosedError' ? ended : Promise.reject(error)),
        ),
      return: async () => {
        if (wait.isPending) wait.fail(failure('ClosedError'));
        this.board.world.hasJobs = true;
        this.board.serve();
        return ended;
      },
    };
  }
}

export class ExchangerModel extends Model<string> {
  exchange(value: string, options?: Options): Promise<string> {
    return this.enqueue(value, options).promise;
  }

  serve(): void {
    const [first, second] = this.line;
    if (!first || !second) return;
    first.grant(second.claim);
    second.grant(first.claim);
  }
}
