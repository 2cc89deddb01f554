// Retries with back-off. A failed job waits in the queue, not in its worker, so other jobs go ahead.
import assert from 'node:assert/strict';
import { DelayQueue } from 'unpark';

interface Job {
  to: string;
  attempt: number;
}

const MAX_ATTEMPTS = 4;
const outages: Record<string, number> = { down: Infinity, flaky: 2, healthy: 0 };

async function send({ to, attempt }: Job): Promise<void> {
  if (attempt <= outages[to]!) throw new Error(`${to} did not answer`);
}

const jobs = new DelayQueue<Job>({ name: 'webhooks' });
const outcomes: string[] = [];
for (const to of Object.keys(outages)) jobs.offer({ to, attempt: 1 });

for await (const job of jobs) {
  try {
    await send(job);
    outcomes.push(`${job.to}: sent on attempt ${job.attempt}`);
  } catch {
    if (job.attempt === MAX_ATTEMPTS) outcomes.push(`${job.to}: given up after ${job.attempt} attempts`);
    else await jobs.put({ ...job, attempt: job.attempt + 1 }, { delay: 10 * 2 ** job.attempt });
  }
  // `size` counts the jobs that are not due yet, too.
  if (jobs.size === 0) jobs.close();
}

console.log(outcomes.join('\n'));
assert.equal(outcomes[0], 'healthy: sent on attempt 1');
assert.deepEqual(outcomes.slice(1).sort(), ['down: given up after 4 attempts', 'flaky: sent on attempt 3']);
