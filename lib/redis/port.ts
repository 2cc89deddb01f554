// The port through which a limiter asks a `RedisSemaphore` or a `RedisRateLimiter`. See core/source.ts.
import type { SourceAsk, SourceGrant, SourcePort } from '../core/source.js';
import { type Coordinator, keyOf, type Request } from './coordinator.js';
import type { LeaseGuard } from './guard.js';
import type { Spending, SpentGrant } from './spending.js';
import type { RedisKeyOptions } from './types.js';

class PermitGrant implements SourceGrant {
  constructor(protected readonly guard: LeaseGuard) {}

  start(): void {}

  setCost(_cost: number): void {}

  release(): void {
    // This first checks the clock, so a lease that expired in a stall is still reported.
    void this.guard.release();
    this.guard.onLost = undefined;
  }

  onLost(listener: (error: Error) => void): void {
    const { guard } = this;
    guard.checkExpiry();
    if (guard.released) return;
    if (guard.lost) listener(guard.lost);
    else guard.onLost = listener;
  }
}

/** Until `start`, room in a rate is held under a lease, as a permit is. */
class RateGrant extends PermitGrant {
  private spent: SpentGrant | undefined = undefined;

  constructor(
    guard: LeaseGuard,
    private readonly spending: Spending,
  ) {
    super(guard);
  }

  override start(): void {
    if (!this.guard.released) this.spent = this.guard.spend();
  }

  override setCost(cost: number): void {
    if (this.spent) this.spending.setCost(this.spent, cost);
  }
}

type RedisKey = (key?: string) => string;

function askRedis(coordinator: Coordinator, redisKey: RedisKey, ask: SourceAsk): Promise<LeaseGuard> {
  // `requestFor` checks the key.
  const options = ask as SourceAsk & RedisKeyOptions;
  const request = (): Request => coordinator.requestFor(redisKey, options);
  return coordinator.acquire(request, options, () => ask.onQueued());
}

export function semaphorePort(coordinator: Coordinator, redisKey: RedisKey): SourcePort {
  return {
    kind: 'permits',
    isLocal: false,
    ask: (ask) => askRedis(coordinator, redisKey, ask).then((guard) => new PermitGrant(guard)),
  };
}

export function ratePort(coordinator: Coordinator, redisKey: RedisKey, acquire: unknown): SourcePort {
  const { spending } = coordinator;
  return {
    kind: 'rate',
    isLocal: false,
    limit: coordinator.terms.limit,
    acquire,
    ask: (ask) => askRedis(coordinator, redisKey, ask).then((guard) => new RateGrant(guard, spending)),
    backdate(age, key) {
      const grant = spending.backdate(redisKey(keyOf({ key } as RedisKeyOptions)), age);
      return { setCost: (cost) => spending.setCost(grant, cost) };
    },
  };
}
