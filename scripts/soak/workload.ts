/** Traffic on primitives that live for the whole run, so that whatever they leak adds up. */
export interface Workload {
  readonly name: string;
  /** Makes at least `operations` attempts, waits for them all, and throws if a guarantee broke. */
  run(operations: number): Promise<void>;
}

/** Runs `count` copies of `task` side by side. */
export function crowd<T>(count: number, task: () => Promise<T>): Promise<T[]> {
  return Promise.all(Array.from({ length: count }, task));
}

/** Calls `step` so many times in all, from `tasks` tasks. */
export async function repeat(times: number, tasks: number, step: () => Promise<unknown>): Promise<void> {
  await crowd(tasks, async () => {
    while (times-- > 0) await step();
  });
}
