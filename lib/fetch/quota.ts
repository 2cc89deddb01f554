// One of a server's quotas, as far as its answers show: what is left, and when it resets.
//
// Answers arrive late and out of order, and none says which of our other requests the server has counted. So
// this keeps its own count, and corrects it only when an answer shows that the count is wrong.
import type { Announcement, Unit } from './headers.js';

/** How long to wait for a reset that the server does not state. */
const DEFAULT_RESET_MS = 1000;
/** A reset in whole seconds can be this much too late. A date can be twice that, as `Date` is rounded too. */
const RESET_ROUNDING_MS = 1000;

/** What one request counts in each kind of quota. */
export type QuotaCost = Readonly<Record<Unit, number>>;

/** One attempt, from when it is allowed to go until it has been answered or has failed. */
export interface Flight {
  readonly cost: QuotaCost;
  sentAt: number;
  /** Its number among the flights of its key. Two flights can have the same time, but not the same number. */
  readonly serial: number;
}

/** A flight's answer, and the state of its key when that arrived. */
export interface Answer {
  readonly flight: Flight;
  readonly time: number;
  /** The cost of the other flights, which the server may not have counted yet. */
  readonly inFlight: QuotaCost;
  /** The number of the key's newest flight. */
  readonly newestSerial: number;
}

function resetTime({ resetIn }: Announcement, { time }: Answer): number {
  return time + (resetIn >= 0 ? resetIn : DEFAULT_RESET_MS);
}

export class Quota {
  readonly name: string;
  readonly #unit: Unit;
  resetAt = 0;
  /** Our own count of what may still be sent. */
  #left = 0;
  /** The least that the server has said is left in this window. */
  #lowest = 0;
  /** The newest flight at the time that `#lowest` was heard. A later flight brings newer information. */
  #lowestHeardAfter = 0;
  /** The flight whose answer began this window. An earlier flight may have been counted in the last window. */
  #firstSerial = 0;
  /** The cost of the flights that ended without showing whether the server counted them. */
  #uncertain = 0;

  constructor(announcement: Announcement, answer: Answer) {
    this.name = announcement.name;
    this.#unit = announcement.unit;
    this.#beginWindow(announcement, answer);
  }

  hasRoomFor(cost: QuotaCost): boolean {
    return cost[this.#unit] <= Math.max(this.#left, 0);
  }

  take(flight: Flight, time: number): void {
    // A flight that has no room is a probe, so its answer must replace what is known.
    if (!this.hasRoomFor(flight.cost)) this.resetAt = Math.min(this.resetAt, time);
    this.#left -= flight.cost[this.#unit];
  }

  /** For a flight that the server has not counted in this quota. */
  giveBack(flight: Flight): void {
    this.#left = Math.min(this.#left + flight.cost[this.#unit], this.#lowest);
  }

  /** For a flight that the server may or may not have counted. */
  keepCounted(flight: Flight): void {
    this.#uncertain += flight.cost[this.#unit];
  }

  update(announcement: Announcement, answer: Answer): void {
    const { left, rounding } = announcement;
    const { flight } = answer;
    const inFlight = answer.inFlight[this.#unit];
    if (flight.sentAt >= this.resetAt) {
      this.#beginWindow(announcement, answer);
      return;
    }
    if (flight.serial > this.#lowestHeardAfter && left > this.#lowest) {
      // The quota has refilled, or the last cost was too high.
      this.#beginWindow({ ...announcement, left: left - rounding }, answer);
      return;
    }
    // If our own flights cannot explain so low a figure, it most likely comes from the last window.
    const isFromLastWindow =
      flight.serial < this.#firstSerial &&
      left + 2 * rounding < this.#lowest - inFlight - flight.cost[this.#unit];
    const isLowest = !isFromLastWindow && left <= this.#lowest;
    const hasDropped = isLowest && left < this.#lowest;
    if (isFromLastWindow) this.keepCounted(flight);
    if (isLowest) {
      this.#lowest = left;
      this.#lowestHeardAfter = answer.newestSerial;
    }

    // The true figure lies between `least` and `#lowest`. While our own count does too, keep it, so that no
    // request counts twice. Otherwise another client or a wrong cost has made it wrong.
    const least = this.#lowest - rounding - inFlight - this.#uncertain;
    const wasWrong = this.#left < least || this.#left > this.#lowest;
    if (wasWrong) this.#left = least;
    // The reset must come from the same answer as the figure: another answer may speak of another quota.
    if (isLowest) this.#moveReset(announcement, answer, { wasWrong, hasDropped });
  }

  #beginWindow(announcement: Announcement, answer: Answer): void {
    const { left, limit, rounding } = announcement;
    // A figure that was rounded up can hide the cost of this very flight.
    const atMost = limit - answer.flight.cost[this.#unit];
    const unrounded = atMost < left ? Math.max(atMost, left - rounding) : left;
    this.#left = unrounded - answer.inFlight[this.#unit];
    this.#lowest = left;
    this.#lowestHeardAfter = answer.newestSerial;
    this.#firstSerial = answer.flight.serial;
    this.#uncertain = 0;
    this.resetAt = resetTime(announcement, answer);
  }

  /** Within one window, a rounded reset only seems to move, and the first one heard is the most exact. */
  #moveReset(
    announcement: Announcement,
    answer: Answer,
    { wasWrong, hasDropped }: { wasWrong: boolean; hasDropped: boolean },
  ): void {
    const resetAt = resetTime(announcement, answer);
    const earliest = answer.flight.sentAt + announcement.resetIn - RESET_ROUNDING_MS;
    if (resetAt > this.resetAt) {
      // A bucket's reset really moves with each request.
      if (wasWrong || announcement.isBucket || earliest > this.resetAt) this.resetAt = resetAt;
    } else if (hasDropped && announcement.resetIn >= 0 && resetAt < this.resetAt - 2 * RESET_ROUNDING_MS) {
      // Less is left, and it resets sooner: this is another quota under the same headers.
      this.resetAt = resetAt;
    }
  }
}
