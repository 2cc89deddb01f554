import { CompletableFuture } from '../../lib/index.js';

export const pending = <T = any>() => new CompletableFuture<T>();

/** A future's state and outcome, in a form to compare. It counts as observing a failure. */
export function outcome(future: CompletableFuture<any>): [state: string, outcome?: unknown] {
  if (!future.isDone) return ['pending'];
  try {
    return [future.state, future.getNow(undefined)];
  } catch (error) {
    return [future.state, error];
  }
}

/** Work that ends only by failing, when its signal aborts. */
export const untilAborted = ({ signal }: { signal: AbortSignal }) =>
  new Promise<never>((_resolve, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
