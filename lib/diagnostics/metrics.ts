import { dispose } from '../core/hold.js';
import { setTracer, tracer } from '../core/trace.js';
import { Timekeeper } from './timekeeper.js';

/** What `enableMetrics` returns. */
export interface Metrics {
  /** Undoes that call. Publishing stops once every call has been undone. A second call does nothing. */
  dispose(): void;
  /** Disposes at the end of the block: `using metrics = enableMetrics()`. */
  [Symbol.dispose](): void;
}

/** The one timekeeper, while there is a user. Diagnostics is a user too, so that no event is published twice. */
export let timekeeper: Timekeeper | undefined;
const users = new Set<object>();

/**
 * Publishes the wait and hold times of primitives that have a `name`, on the `node:diagnostics_channel`
 * channels `unpark:acquire` and `unpark:release`, and their failed waits on `unpark:reject`. It reads no stack and
 * no async context, so it can stay on in production. Call it at start-up: it knows nothing of earlier holds and waits.
 *
 * @example
 * enableMetrics();
 * subscribe('unpark:acquire', (event) => waits.observe((event as AcquireEvent).waitTime));
 */
export function enableMetrics(): Metrics {
  timekeeper ??= new Timekeeper();
  if (!tracer) setTracer(timekeeper);
  const end = (): void => {
    if (!users.delete(metrics) || users.size > 0) return;
    timekeeper = undefined;
    setTracer(undefined);
  };
  const metrics = { dispose: end, [dispose]: end };
  users.add(metrics);
  return metrics;
}
