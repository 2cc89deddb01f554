// The states of a stage. They are numbered in order, and a stage never goes back to a lower one.
//
//   From                  When                                                     To
//   WAITING               its function returns a thenable                          FOLLOWING
//   WAITING               its function returns a value or throws                   FULFILLED, REJECTED
//   WAITING               its input is of a kind that skips its function           FULFILLED, REJECTED
//   WAITING, FOLLOWING    `complete` is given a thenable                           COMMITTED
//   WAITING, FOLLOWING    it is completed by hand, or by a supplier                FULFILLED, REJECTED
//   FOLLOWING, COMMITTED  that thenable settles                                    FULFILLED, REJECTED
//   any of the three      it is cancelled, timed out or obtruded                   FULFILLED, REJECTED
//
// Only `obtrudeValue` and `obtrudeException` change a stage that has settled.

/** It waits for its input, for its function to run, or for a call of `complete`. */
export const WAITING = 0;
/** It waits for the thenable that its function returned. */
export const FOLLOWING = 1;
/** It waits for the thenable that it was completed with. Its function and its sources no longer count. */
export const COMMITTED = 2;
export const FULFILLED = 3;
export const REJECTED = 4;

export type SettledState = typeof FULFILLED | typeof REJECTED;
export type StageState = typeof WAITING | typeof FOLLOWING | typeof COMMITTED | SettledState;

/** The state of a future. `'cancelled'` is a failure with a `CancellationError`. */
export type FutureState = 'pending' | 'fulfilled' | 'rejected' | 'cancelled';

/** How something ended. */
export interface Settlement {
  readonly state: SettledState;
  readonly outcome: unknown;
}

export function isSettled({ state }: { state: StageState }): boolean {
  return state >= FULFILLED;
}

/** Whether it is too late for a function, or a call of `complete`, to give the outcome. */
export function isDecided({ state }: { state: StageState }): boolean {
  return state >= COMMITTED;
}
