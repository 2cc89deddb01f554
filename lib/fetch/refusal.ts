// Decides whether a response is a refusal: an answer that the server is too busy, and has done no work.
import { badArgument, checkNumber } from '../core/check.js';
import { readQuotas, readRetryAfter } from './headers.js';

/** What `retryAfter` returns. */
export type Verdict = number | boolean | undefined;

export interface Refusal {
  /** The milliseconds that the server asks for, or 0 if it names no time. */
  readonly wait: number;
  /** Whether this client is over a limit, as with a 429. A 503 may only mean that the server is down. */
  readonly isRateLimit: boolean;
  /** Whether `retryAfter` declared it, in which case it is retried whatever the method. */
  readonly isDeclared: boolean;
}

export function checkVerdict(value: unknown): Verdict {
  const name = 'the result of retryAfter';
  if (value === undefined || typeof value === 'boolean') return value;
  if (typeof value === 'number') return checkNumber(name, value, 0);
  throw badArgument(name, 'a number, a boolean or undefined', value);
}

/** The milliseconds until each used-up quota resets, with 0 where the response does not say. */
function usedUpResets({ headers }: Response): number[] {
  return readQuotas(headers)
    .filter(({ left }) => left < 1)
    .map(({ resetIn }) => resetIn || 0);
}

function waitInHeaders(response: Response): number {
  const asked = readRetryAfter(response.headers);
  return asked >= 0 ? asked : usedUpResets(response).reduce((a, b) => Math.max(a, b), 0);
}

function hasRefusalStatus(response: Response): boolean {
  const { status } = response;
  // A 403 mostly means "forbidden", but GitHub also refuses with it.
  if (status === 403) return readRetryAfter(response.headers) > 0 || usedUpResets(response).length > 0;
  return status === 429 || status === 503 || status === 529;
}

export function refusalOf(response: Response, verdict: Verdict): Refusal | undefined {
  if (verdict === false) return undefined;
  if (verdict !== undefined) {
    const wait = verdict === true ? waitInHeaders(response) : verdict;
    return { wait, isRateLimit: true, isDeclared: true };
  }
  if (!hasRefusalStatus(response)) return undefined;
  return { wait: waitInHeaders(response), isRateLimit: response.status === 429, isDeclared: false };
}
