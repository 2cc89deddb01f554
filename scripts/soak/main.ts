// Usage: npm run soak [-- --operations <n> --requests <n> --seed <n>]. A count of 0 skips that part.
// The seed fixes the stream of random choices. Timers and sockets are real, so two runs still differ.
import { parseArgs } from 'node:util';
import { FEWEST_REQUESTS, soakExpress } from './http.js';
import { soakOperations } from './operations.js';

const { values } = parseArgs({
  options: {
    operations: { type: 'string', default: '10000000' },
    requests: { type: 'string', default: '100000' },
    seed: { type: 'string', default: '1' },
  },
});

function wholeNumber(name: keyof typeof values, least: number, maySkip: boolean): number {
  const value = /^\d{1,9}$/.test(values[name]) ? Number(values[name]) : NaN;
  if (value >= least || (maySkip && value === 0)) return value;
  console.error(
    `--${name} must be a whole number from ${least}, of nine digits at most, got "${values[name]}"`,
  );
  process.exit(2);
}

async function timed(part: () => Promise<void>): Promise<void> {
  const [startedAt, before] = [performance.now(), process.cpuUsage()];
  await part();
  const { user, system } = process.cpuUsage(before);
  const seconds = (performance.now() - startedAt) / 1000;
  console.log(`  took ${seconds.toFixed(0)} s, with ${((user + system) / 1e6).toFixed(0)} s of CPU`);
}

const operations = wholeNumber('operations', 1, true);
const requests = wholeNumber('requests', FEWEST_REQUESTS, true);
const seed = wholeNumber('seed', 1, false);

// Such as the one for too many listeners on a signal.
process.on('warning', (warning) => {
  throw warning;
});

// A broken guarantee throws, which ends the process with code 1.
console.log(`Soak test on Node ${process.version}, seed ${seed}`);
if (operations > 0) await timed(() => soakOperations(operations, seed));
if (requests > 0) await timed(() => soakExpress(requests, seed));
console.log('Passed.');
