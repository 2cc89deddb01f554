import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

const STALL_MS = 60_000;
/** Over ten million operations, this is a tenth of a byte each. */
const MOST_GROWTH = 2 ** 20;

export const figure = (count: number): string => count.toLocaleString('en-US');
const megabytes = (bytes: number): string => (bytes / 2 ** 20).toFixed(2);

/** The timers that keep the process alive, as those of a wait do. */
export function timerCount(): number {
  return process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;
}

/** Ends the process with `describe()` if `progress` stands still, or if the loop runs dry before `work` ends. */
export async function watched(
  work: Promise<unknown>,
  progress: () => number,
  describe: () => string,
): Promise<void> {
  function stall(): never {
    console.error(`FAILED: stranded. ${describe()}`);
    process.exit(1);
  }
  let last = progress();
  const watchdog = setInterval(() => (last === (last = progress()) ? stall() : undefined), STALL_MS).unref();
  process.once('beforeExit', stall);
  try {
    await work;
  } finally {
    clearInterval(watchdog);
    process.off('beforeExit', stall);
  }
}

/** The live heap at the end of each round. */
export class HeapLog {
  private readonly sizes: number[] = [];

  async record(): Promise<void> {
    assert.ok(globalThis.gc, 'Node must run with --expose-gc');
    // Weak references and finalizers give up their targets only in a later turn.
    for (let pass = 0; pass < 2; pass++) {
      await nextTurn();
      globalThis.gc();
    }
    this.sizes.push(process.memoryUsage().heapUsed);
  }

  /** The first fifth of the rounds is left out, since compiled code and caches are still growing then. */
  reportAndCheck(): void {
    const warm = this.sizes.slice(Math.ceil(this.sizes.length / 5) - 1);
    const growth = Math.max(...warm) - warm[0]!;
    console.log(`  heap after each round, MiB: ${this.sizes.map(megabytes).join(' ')}`);
    console.log(
      `  most growth after warm-up: ${megabytes(growth)} MiB, of ${megabytes(MOST_GROWTH)} allowed`,
    );
    assert.ok(growth <= MOST_GROWTH, 'The heap is not flat');
  }
}
