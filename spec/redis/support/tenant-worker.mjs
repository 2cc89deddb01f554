// One process of a service with tenants: tenant-worker.mjs CLIENT PORT OPTIONS. Each line on its input is a call to
// make. It loads the built package, and prints what happens as lines of JSON.
import { writeSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { createLimiter, sleep } from 'unpark';
import { RedisRateLimiter, RedisSemaphore } from 'unpark/redis';

const [clientName, port, json] = process.argv.slice(2);
const { lease, sharedCap, tenantCap, budget } = JSON.parse(json);
const address = { host: '127.0.0.1', port: Number(port) };

/** One monotonic clock for every process on the machine. */
const time = () => Number(process.hrtime.bigint() / 1000n) / 1000;
const report = (event) => writeSync(1, `${JSON.stringify({ at: time(), ...event })}\n`);

const client =
  clientName === 'ioredis'
    ? new (await import('ioredis')).Redis(address)
    : await (await import('redis')).createClient({ socket: address }).connect();
const shared = new RedisSemaphore(client, 'model', sharedCap, { lease });
const tenants = new RedisSemaphore(client, 'tenants', tenantCap, { lease });
const tokens = new RedisRateLimiter(client, 'tokens', { ...budget, lease });
const limit = createLimiter({ semaphore: shared, perKey: () => ({ semaphore: tenants, rate: tokens }) });

async function call({ id, tenant, cost, trueCost, takes }) {
  const work = async ({ signal, setCost }) => {
    report({ event: 'start', id, tenant, cost });
    try {
      await sleep(takes ?? Infinity, { signal });
      setCost(trueCost);
    } finally {
      report({ event: 'end', id, tenant, reason: signal.reason?.name });
    }
  };
  await limit.run(work, { key: tenant, cost }).then(
    () => report({ event: 'fulfilled', id }),
    (error) => report({ event: 'rejected', id, error: error.name }),
  );
}

report({ event: 'ready' });
for await (const line of createInterface(process.stdin)) void call(JSON.parse(line));
await limit.whenIdle();
await Promise.all([shared.whenIdle(), tenants.whenIdle()]);
await Promise.all([shared, tenants, tokens].map((each) => each.close()));
await (client.destroy ? client.destroy() : client.disconnect());
