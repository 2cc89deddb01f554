type AbortListener = (this: unknown) => void;

/**
 * A cheap stand-in for an `AbortController` and its signal. A real one costs more than the rest of a request's hold.
 * It has only what abort.ts uses, so never give its signal to a user's code.
 */
export class LightController {
  aborted = false;
  reason: unknown = undefined;
  /** One is enough, because all subscribers of a signal share a listener. */
  private listener: AbortListener | undefined = undefined;

  get signal(): AbortSignal {
    return this as unknown as AbortSignal;
  }

  addEventListener(_type: 'abort', listener: AbortListener): void {
    this.listener = listener;
  }

  removeEventListener(): void {
    this.listener = undefined;
  }

  /** Call it only once. */
  abort(reason: unknown): void {
    this.aborted = true;
    this.reason = reason;
    this.listener?.();
  }
}
