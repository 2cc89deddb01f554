// The promise to users, checked with no model: from nothing but what running tasks were told.
import { expect, it } from '@jest/globals';
import fc from 'fast-check';
import { select, TransferQueue } from '../../lib/queues/index.js';
import { flush } from '../support/async.js';
import { advance, allFive, useFakeClock } from './support.js';

useFakeClock();

const call = fc.record({
  op: fc.constantFrom('put', 'put', 'transfer', 'take', 'batch', 'loop', 'select', 'abort', 'poll'),
  queue: fc.nat(1),
  timeout: fc.option(fc.nat(3), { nil: undefined }),
  jobsBefore: fc.nat(3),
});
const script = fc.array(call, { maxLength: 15, size: 'max' });
const kind = fc.constantFrom(...allFive);

it('delivers every accepted item once, and no rejected one, among tasks that run at once', () =>
  fc.assert(
    fc.asyncProperty(
      fc.tuple(kind, kind),
      fc.array(script, { minLength: 3, maxLength: 6 }),
      fc.nat(8),
      async (kinds, scripts, closeAt) => {
        const queues = kinds.map(([, make]) => make({ capacity: 2 }));
        const accepted: number[] = [];
        const delivered: number[] = [];
        let controller = new AbortController();
        let serial = 0;
        let finished = 0;

        async function perform({ op, queue: index, timeout }: (typeof scripts)[number][number]) {
          const [queue, other, item] = [queues[index]!, queues[1 - index]!, serial++];
          const options = { signal: controller.signal, timeout, delay: item % 3, linger: item % 3 };
          if (op === 'put' || op === 'transfer') {
            await (queue instanceof TransferQueue ? queue[op](item, options) : queue.put(item, options));
            accepted.push(item);
          } else if (op === 'take') delivered.push(await queue.take(options));
          else if (op === 'poll') delivered.push(...queue.drain(1));
          else if (op === 'batch') delivered.push(...(await queue.takeBatch(3, options)));
          else if (op === 'loop') {
            for await (const taken of queue.values(options)) if (delivered.push(taken) % 2) break;
          } else if (op === 'select') {
            const clauses = { here: queue.onTake(), there: other.onTake(), sent: queue.onPut(item) };
            const { key, value } = await select(clauses, { ...options, biased: true });
            if (key === 'sent') accepted.push(item);
            else delivered.push(value);
          } else {
            controller.abort({ name: 'AbortError' });
            controller = new AbortController();
          }
        }

        const tasks = scripts.map(async (steps) => {
          for (const step of steps) {
            await flush(step.jobsBefore);
            await perform(step).catch((error) => expect(error.name).toMatch(/^(Abort|Timeout|Closed)Error$/));
          }
          finished++;
        });
        for (let time = 0; time < 30 && finished < tasks.length; time++) {
          queues[time - closeAt]?.close();
          await advance(1);
        }
        expect(finished).toBe(tasks.length);
        const left = queues.flatMap((queue) => queue.toArray());
        expect([...delivered, ...left].sort()).toEqual(accepted.sort());
      },
    ),
    { seed: 166, numRuns: 150 },
  ));
