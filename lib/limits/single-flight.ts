import { AbortScope } from '../core/abort.js';
import { badArgument, checkFunction, checkWait } from '../core/check.js';
import { CancellationError } from '../core/errors.js';
import { identify, type Identity } from '../core/identity.js';
import { KeyMap } from '../core/key-map.js';
import { present } from '../core/present.js';
import type { NameOptions, WaitOptions } from '../core/types.js';
import { WaitQueue } from '../core/wait-queue.js';
import { Waiter } from '../core/waiter.js';
import { TaskContext } from './task.js';

/** One shared call, and the callers that wait for it. */
class Flight extends WaitQueue {
  readonly #scope = new AbortScope();
  readonly #forget: () => void;
  #hasEnded = false;

  constructor(identity: Identity, forget: () => void) {
    super(identity);
    this.#forget = forget;
  }

  /** Calls `fn` in a microtask, and so in the async context of the first caller, unless all have left by then. */
  launch(fn: (context: TaskContext) => unknown): void {
    Promise.resolve()
      .then(() => (this.#hasEnded ? undefined : fn(new TaskContext(this.#scope))))
      .then(
        (value) => {
          this.#end();
          for (let caller = this.peek(); caller; caller = this.peek()) caller.grant(value);
        },
        (error) => {
          this.#end();
          // Not `failAll`, which would take an error of `undefined` for its default.
          for (let caller = this.peek(); caller; caller = this.peek()) caller.abort(error);
        },
      );
  }

  override reconsider(): void {
    if (this.size || this.#hasEnded) return;
    this.#end();
    this.#scope.abort(new CancellationError(`Every caller has left a call of ${this.identity.label}`));
  }

  #end(): void {
    this.#hasEnded = true;
    this.#forget();
  }
}

/**
 * Lets the callers of one key share one call, with its result or its error. Nothing is cached: once the call
 * has settled, the next caller starts another.
 *
 * @example
 * const refreshes = new SingleFlight<string>();
 * const token = await refreshes.run(userId, ({ signal }) => refreshToken(userId, signal));
 */
export class SingleFlight<K = unknown> {
  readonly #identity: Identity;
  readonly #flights = new KeyMap<K, Flight>();

  static {
    present(this.prototype, (flights) => ({ name: flights.#identity.name, size: flights.size }));
  }

  constructor(options?: NameOptions) {
    this.#identity = identify('SingleFlight', options);
  }

  /** How many keys have a call that a new caller would join. */
  get size(): number {
    return this.#flights.size;
  }

  /**
   * Joins the call of `key`, or else starts `fn` as that call. Keys compare as in a `Map`. A call that runs
   * its own key again waits for itself.
   *
   * Cancellation: an abort or timeout ends this caller's wait alone. When the last caller has left, the
   * signal given to `fn` aborts, and the next caller starts afresh.
   */
  run<T>(
    key: K,
    fn: (call: { readonly signal: AbortSignal }) => T | PromiseLike<T>,
    options?: WaitOptions,
  ): Promise<T> {
    try {
      // Otherwise all callers whose id is missing would get one caller's result.
      if (key === undefined) throw badArgument('key', 'defined', key);
      checkFunction('fn', fn);
      checkWait(options, this.#identity);
    } catch (error) {
      return Promise.reject(error);
    }
    const flights = this.#flights;
    const joined = flights.get(key);
    // Its callers may all have aborted, with their events yet to come.
    if (joined?.peek()) return joined.park(new Waiter(undefined), options);
    const flight: Flight = new Flight(this.#identity, () => {
      if (flights.get(key) === flight) flights.remove(key);
    });
    const result = flight.park<T>(new Waiter(undefined), options);
    if (flight.size) {
      this.forget(key);
      flights.add(key, flight);
      flight.launch(fn);
    }
    return result;
  }

  /** Makes the next caller of `key` start a new call. Those that wait for the present one still get its result. */
  forget(key: K): void {
    if (this.#flights.has(key)) this.#flights.remove(key);
  }
}
