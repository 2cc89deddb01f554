// The models restate the contract as plainly as possible, with arrays and rescans, and share no code
// with the library. Each has the methods of its primitive, so that one step can drive both.
import type { Timer } from '../engine/virtual.js';
import type { World } from '../engine/world.js';

export interface Options {
  signal?: AbortSignal;
  timeout?: number;
  holdTimeout?: number;
  priority?: number;
  weight?: number;
}

/** Errors are compared by name alone. */
export const failure = (name: string) => ({ name });

export class Wait<C> {
  readonly promise: Promise<any>;
  isPending = true;
  timer: Timer | undefined;
  onAbort: (() => void) | undefined;
  private resolve!: (value: unknown) => void;
  private reject!: (error: unknown) => void;

  constructor(
    private readonly model: Model<C>,
    readonly claim: C,
    readonly options: Options = {},
  ) {
    this.promise = new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  grant(value?: unknown): void {
    this.end();
    this.resolve(value);
  }

  fail(error: unknown): void {
    this.end();
    this.reject(error);
  }

  /** Leaves the line, and no longer heeds the signal or the timeout. */
  end(): void {
    this.isPending = false;
    this.model.line = this.model.line.filter((other) => other !== this);
    this.model.world.clock.clear(this.timer);
    this.model.world.hasJobs = true;
    if (this.onAbort) this.options.signal!.removeEventListener('abort', this.onAbort);
  }
}

/** The rules that hold for every primitive. `C` is what a wait asks for. */
export abstract class Model<C> {
  line: Wait<C>[] = [];
  maxWaiters = Infinity;

  constructor(readonly world: World) {}

  get queueLength(): number {
    return this.line.length;
  }

  /** Settles every wait that the state allows to. */
  abstract serve(): void;

  /** What an abort or a timeout does to a wait. */
  protected quit(wait: Wait<C>, error: unknown): void {
    wait.fail(error);
  }

  cancelWaiters(): void {
    for (const wait of this.line) wait.fail(failure('CancellationError'));
    this.serve();
  }

  /** Every call joins the line, and leaves it again at once if it can go or may not stay. */
  enqueue(claim: C, options?: Options): Wait<C> {
    const wait = new Wait(this, claim, options);
    const { signal, timeout, priority = 0 } = wait.options;
    if (signal?.aborted) {
      wait.fail(signal.reason);
      return wait;
    }
    const place = this.line.findLastIndex((other) => (other.options.priority ?? 0) >= priority) + 1;
    this.line = this.line.toSpliced(place, 0, wait);
    this.serve();
    if (!wait.isPending) return wait;
    if (timeout === 0) this.withdraw([wait], failure('TimeoutError'));
    else if (this.line.length > this.maxWaiters) this.withdraw([wait], failure('OverloadError'));
    else this.watch(wait);
    return wait;
  }

  private watch(wait: Wait<C>): void {
    const { signal, timeout } = wait.options;
    if (timeout)
      wait.timer = this.world.clock.set(timeout, () => this.withdraw([wait], failure('TimeoutError')));
    if (!signal) return;
    // All the waits on a signal are aborted at one instant: none is granted because another went first.
    wait.onAbort = () =>
      this.withdraw(
        this.line.filter(({ options }) => options.signal === signal),
        signal.reason,
      );
    signal.addEventListener('abort', wait.onAbort);
  }

  private withdraw(waits: Wait<C>[], error: unknown): void {
    for (const wait of waits) this.quit(wait, error);
    this.serve();
  }
}

/** Waits that all end when one thing is true, such as a count being zero. */
export class Until extends Model<undefined> {
  constructor(
    world: World,
    private readonly isTrue: () => boolean,
  ) {
    super(world);
  }

  wait(options?: Options): Promise<void> {
    return this.enqueue(undefined, options).promise;
  }

  serve(): void {
    if (this.isTrue()) for (const wait of this.line) wait.grant();
  }
}
