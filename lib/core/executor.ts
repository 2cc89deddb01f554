// How a future hands a stage to a limiter, so that it can take the stage out of the line when it is cancelled.

/** Registered, so that a future from another copy of the package finds the method too. */
export const SUBMIT: unique symbol = /* @__PURE__ */ Symbol.for('unpark.submit');

export interface Submission {
  /** What `limit(task)` would have returned. */
  readonly result: Promise<unknown>;
  /** If the task has not started, it never does, uses no slot and no rate, and `result` rejects with `reason`. */
  withdraw(reason: unknown): void;
}

/** An executor, which has the method if it is a limiter from `createLimiter`. */
export interface MaybeLimiter {
  readonly [SUBMIT]?: (task: () => unknown) => Submission;
}
