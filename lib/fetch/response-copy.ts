// Lets `retryAfter` and `retryIf` read a response's body, while the caller still gets all of it.
import { IllegalStateError } from '../core/errors.js';
import { cloneLinked, forksOf, liftBackPressure, resizeBuffer } from './node-body.js';
import { discard, keepWith } from './streams.js';

export class ResponseCopy {
  readonly #original: Response;
  #clone: Response | undefined;
  #isClosed = false;

  constructor(original: Response) {
    this.#original = original;
  }

  /** The clone, which is made at the first call. */
  clone(): Response {
    if (this.#clone) return this.#clone;
    if (this.#isClosed) throw new IllegalStateError('retryAfter must read the body before it returns');
    const original = this.#original;
    const clone = cloneLinked(original, () => original.clone());
    // Node cancels the body of a response whose clone has been garbage-collected.
    keepWith(original, clone);
    // Two forks of a Node stream go at the pace of the slower, and nobody reads the original yet.
    const forks = forksOf(original, clone);
    if (forks) liftBackPressure(forks.kept);
    this.#clone = clone;
    return clone;
  }

  /** An object that reads as the response does, and makes the clone only when its body is used. */
  view(): Response {
    const original = this.#original;
    const get = (_target: object, key: string | symbol): unknown => {
      if (key === 'body') return this.clone().body;
      if (key === 'bodyUsed') return this.#clone?.bodyUsed ?? false;
      const value: unknown = Reflect.get(original, key);
      if (typeof value !== 'function' || key in Object.prototype) return value;
      return (...args: unknown[]): unknown => {
        const clone = this.clone();
        return Reflect.apply(Reflect.get(clone, key) as () => unknown, clone, args);
      };
    };
    // An empty target, because a proxy may not hide the properties of a frozen mock.
    const target = Object.create(Object.getPrototypeOf(original) as object) as Response;
    return new Proxy<Response>(target, { get });
  }

  /** Lets go of the clone, so that it no longer holds the original back. */
  close(readAhead: number): void {
    this.#isClosed = true;
    if (!this.#clone) return;
    const forks = forksOf(this.#original, this.#clone);
    if (forks) {
      resizeBuffer(forks.kept, readAhead);
      forks.copy.resume();
    } else if (this.#clone.body !== this.#original.body) {
      discard(this.#clone.body);
    }
  }
}
