// The one Redis client of this process.
import { Redis } from 'ioredis';
import { settings } from './settings.js';

export const redis = new Redis(settings.redisUrl, {
  // The default back-off grows to 5 s, which can turn a short outage into a lost lease.
  retryStrategy: () => 200,
  // Commands wait for the connection. The timeouts and leases around them end each request's wait.
  maxRetriesPerRequest: null,
});

redis.on('error', (error) => console.error(`Redis: ${error.message}`));
