// Decides when a call to the model may start.
import { createLimiter } from 'unpark';
import { RedisRateLimiter, RedisSemaphore } from 'unpark/redis';
import { MODEL, PLANS } from './plans.js';
import { redis } from './redis.js';
import { settings } from './settings.js';
import { tenantById } from './tenants.js';

interface SharedLimits {
  semaphore: RedisSemaphore;
  rate: RedisRateLimiter;
}

function onRedis(name: string, { concurrency, tokensPerSecond }: typeof MODEL): SharedLimits {
  const { lease } = settings;
  return {
    semaphore: new RedisSemaphore(redis, `${name}-calls`, concurrency, { lease }),
    rate: new RedisRateLimiter(redis, `${name}-tokens`, { limit: tokensPerSecond, interval: 1000, lease }),
  };
}

const model = onRedis('model', MODEL);
// The plans have one name on Redis, so that a tenant who changes plan keeps its running calls and its used tokens.
const plans = { basic: onRedis('tenant', PLANS.basic), pro: onRedis('tenant', PLANS.pro) };

export const modelCalls = createLimiter({
  name: 'model',
  semaphore: model.semaphore,
  rate: model.rate,
  perKey: (tenantId) => plans[tenantById(tenantId).plan],
  defaults: { timeout: 5_000, holdTimeout: 60_000 },
});

export async function closeLimits(): Promise<void> {
  await modelCalls.whenIdle();
  for (const { semaphore, rate } of [model, ...Object.values(plans)]) {
    await semaphore.whenIdle();
    await semaphore.close();
    await rate.close();
  }
}
