import { expect } from '@jest/globals';
import { flush, track, type Tracked } from './async.js';

/** What `promise` has come to once pending promise jobs have run, so that a hang fails at once. */
export async function outcomeOf<T>(promise: PromiseLike<T>): Promise<Tracked<T>> {
  const tracked = track(promise);
  await flush(200);
  return tracked;
}

export async function valueOf<T>(promise: PromiseLike<T>): Promise<T> {
  const { state, value, error } = await outcomeOf(promise);
  if (state === 'rejected') throw error;
  expect(state).toBe('fulfilled');
  return value;
}

/** An error as `Name: message`, so that one assertion covers both. */
export const described = (error: any): string => `${error?.name}: ${error?.message}`;

export async function failureOf(promise: PromiseLike<unknown>): Promise<string> {
  const { state, error } = await outcomeOf(promise);
  expect(state).toBe('rejected');
  return described(error);
}

export function thrownBy(action: () => unknown): string {
  try {
    action();
  } catch (error) {
    return described(error);
  }
  return 'nothing was thrown';
}
