import { LibraryError, TimeoutError } from '../core/errors.js';

/** A holder's lease ended before it released, so somebody else may have entered. */
export class LeaseLostError extends LibraryError {
  override readonly name = 'LeaseLostError';
  readonly code = 'UNPARK_LEASE_LOST';
}

/** Redis could not be reached, or refused a command. `cause` says why. */
export class BackendError extends LibraryError {
  override readonly name = 'BackendError';
  readonly code = 'UNPARK_BACKEND';
}

/** The message of whatever a client rejected with. */
export function messageOf(error: unknown): string {
  // A failure to connect to each of a host's addresses is an error with an empty message.
  return String((error as Partial<Error> | undefined)?.message || error);
}

export function backendError(label: string, cause: unknown, detail: string = messageOf(cause)): BackendError {
  return new BackendError(`Could not use Redis for ${label}: ${detail}`, { cause });
}

export function noAnswer(ms: number): TimeoutError {
  return new TimeoutError(`No answer within ${ms} ms`);
}
