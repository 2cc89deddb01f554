// `rate: 'auto'` for one key. It holds the quotas that the key's responses announce, and reads no clock.
//
// A request goes at once if every quota has room for it. If one has none, the request waits for that quota's
// reset, and then goes as a probe. So do the requests before the first answer. One probe goes first, and the
// number of probes doubles at intervals until one is answered.
import type { Announcement, Unit } from './headers.js';
import { type Flight, Quota, type QuotaCost } from './quota.js';

const SHORTEST_PROBE_INTERVAL_MS = 1000;
const LONGEST_PROBE_INTERVAL_MS = 10_000;
/** How long an idle key remembers its quotas, at least. */
const MEMORY_MS = 60_000;
/** Bounds the memory and time that a server can take by making up names. */
const MOST_QUOTAS = 16;

const UNITS: readonly Unit[] = ['requests', 'tokens', 'input', 'output'];

const idOf = ({ name, resource }: Announcement): string => `${name}\n${resource}`;

export class LearnedQuotas {
  readonly #quotas = new Map<string, Quota>();
  /** False until the first answer, and again after a 429 that announces nothing. */
  #isKnown = false;
  #heardAt = -Infinity;
  #newestSerial = 0;
  readonly #inFlight: Record<Unit, number> = { requests: 0, tokens: 0, input: 0, output: 0 };

  readonly #probes = new Set<Flight>();
  #probesAllowed = 1;
  /** When `#probesAllowed` may double. */
  #doubleAt = 0;
  /** Twice the time that the last probe took, so that a slow server is not taken for a silent one. */
  #probeInterval = SHORTEST_PROBE_INTERVAL_MS;

  /** The latest reset among the quotas that have no room for `cost`, or 0. */
  resetFor(cost: QuotaCost): number {
    let time = 0;
    for (const quota of this.#quotas.values()) {
      if (!quota.hasRoomFor(cost)) time = Math.max(time, quota.resetAt);
    }
    return time;
  }

  /** When a request may go if it is a probe that must wait for other probes, or 0. */
  probeAt(cost: QuotaCost): number {
    return this.#probes.size >= this.#probesAllowed && this.#isProbe(cost) ? this.#doubleAt : 0;
  }

  /** Until when an idle key is worth keeping. No reset is waited for longer than `longestWait`. */
  keepUntil(longestWait: number): number {
    let resetAt = 0;
    for (const quota of this.#quotas.values()) resetAt = Math.max(resetAt, quota.resetAt);
    return Math.max(this.#heardAt + MEMORY_MS, Math.min(resetAt, this.#heardAt + longestWait));
  }

  /** Counts a new flight in every quota. One of `cancel`, `lose` and `land` must end it. */
  reserve(cost: QuotaCost, time: number): Flight {
    this.#newestSerial++;
    const flight = { cost, sentAt: time, serial: this.#newestSerial };
    if (this.#isProbe(cost)) this.#addProbe(flight, time);
    for (const quota of this.#quotas.values()) quota.take(flight, time);
    for (const unit of UNITS) this.#inFlight[unit] += cost[unit];
    return flight;
  }

  /** Ends a flight that was never sent. */
  cancel(flight: Flight): void {
    this.#end(flight);
    for (const quota of this.#quotas.values()) quota.giveBack(flight);
  }

  /** Ends a flight that tells nothing: it failed, or a cache answered it. */
  lose(flight: Flight): void {
    this.#end(flight);
    for (const quota of this.#quotas.values()) quota.keepCounted(flight);
  }

  /** Ends a flight with its response. */
  land(
    flight: Flight,
    time: number,
    status: number,
    isRateLimited: boolean,
    announced: Announcement[],
  ): void {
    if (announced.length === 0 && !this.#meansNoQuota(status, isRateLimited)) {
      this.lose(flight);
      if (isRateLimited) {
        this.#isKnown = false;
        this.#heardAt = time;
      }
      return;
    }
    if (this.#probes.has(flight)) this.#stopProbing(time - flight.sentAt);
    this.#end(flight);
    this.#isKnown = true;
    this.#heardAt = time;
    this.#settleUnmentioned(flight, announced);
    const answer = { flight, time, inFlight: this.#inFlight, newestSerial: this.#newestSerial };
    for (const announcement of announced) {
      const id = idOf(announcement);
      const quota = this.#quotas.get(id);
      if (quota) quota.update(announcement, answer);
      else if (this.#makeRoomFor(announcement)) this.#quotas.set(id, new Quota(announcement, answer));
    }
  }

  /**
   * Whether a response that announces nothing shows that there is no quota. A 5xx may come from a proxy. Where a
   * quota is known, a 4xx may have been sent before the request reached the server's rate limiter.
   */
  #meansNoQuota(status: number, isRateLimited: boolean): boolean {
    return !isRateLimited && status < (this.#quotas.size > 0 ? 400 : 500);
  }

  /** Deals with the known quotas that an answer leaves out. */
  #settleUnmentioned(flight: Flight, announced: Announcement[]): void {
    for (const [id, quota] of this.#quotas) {
      const namesake = announced.find(({ name }) => name === quota.name);
      if (namesake && idOf(namesake) === id) continue;
      if (flight.sentAt >= quota.resetAt) this.#quotas.delete(id);
      // The server counted the flight in another resource, such as `core` and not `search`.
      else if (namesake) quota.giveBack(flight);
      else quota.keepCounted(flight);
    }
  }

  /** Says whether one more quota may be kept. At the bound, it can only replace another of its name. */
  #makeRoomFor({ name }: Announcement): boolean {
    if (this.#quotas.size < MOST_QUOTAS) return true;
    for (const [id, quota] of this.#quotas) {
      if (quota.name === name) return this.#quotas.delete(id);
    }
    return false;
  }

  #end(flight: Flight): void {
    this.#probes.delete(flight);
    for (const unit of UNITS) this.#inFlight[unit] -= flight.cost[unit];
  }

  #isProbe(cost: QuotaCost): boolean {
    for (const quota of this.#quotas.values()) {
      if (!quota.hasRoomFor(cost)) return true;
    }
    return !this.#isKnown;
  }

  #addProbe(flight: Flight, time: number): void {
    const isFirst = this.#probes.size === 0 && time >= this.#doubleAt;
    if (isFirst || this.#probes.size >= this.#probesAllowed) {
      this.#probesAllowed = isFirst ? 1 : this.#probesAllowed * 2;
      this.#doubleAt = time + this.#probeInterval;
    }
    this.#probes.add(flight);
  }

  #stopProbing(latency: number): void {
    this.#probes.clear();
    this.#doubleAt = 0;
    this.#probeInterval = Math.min(
      Math.max(2 * latency, SHORTEST_PROBE_INTERVAL_MS),
      LONGEST_PROBE_INTERVAL_MS,
    );
  }
}
