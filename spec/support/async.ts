import { getEventListeners } from 'node:events';

/** Runs pending promise jobs, and works under fake timers. */
export async function flush(rounds = 50) {
  for (let round = 0; round < rounds; round++) await undefined;
}

export interface Tracked<T> {
  state: 'pending' | 'fulfilled' | 'rejected';
  value: T;
  error: any;
}

/** Lets a spec read a promise's state after `flush`, and counts as handling its rejection. */
export function track<T>(promise: PromiseLike<T>): Tracked<T> {
  const tracked = { state: 'pending' } as Tracked<T>;
  promise.then(
    (value) => Object.assign(tracked, { state: 'fulfilled', value }),
    (error) => Object.assign(tracked, { state: 'rejected', error }),
  );
  return tracked;
}

export function deferred<T = void>() {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((...settlers) => ([resolve, reject] = settlers));
  return { promise, resolve, reject };
}

export const listenerCount = (signal: AbortSignal) => getEventListeners(signal, 'abort').length;
