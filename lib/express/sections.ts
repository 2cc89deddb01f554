// Which holds each request is under.
import type { IncomingMessage } from 'node:http';
import { badArgument } from '../core/check.js';
import type { RequestGuard } from './types.js';

/** What a request asks for: some keys of a keyed lock, or a permit, which has the one key `''`. */
export interface Claim {
  readonly source: object;
  readonly keys: readonly string[];
  readonly isPermit?: boolean;
}

export interface OpenSection {
  readonly claim: Claim;
  readonly guard: RequestGuard;
  /** Whether the handler has yet to end the response, call `next` or throw. */
  readonly hasRequest: boolean;
}

/** Outermost first. */
const openSections = new WeakMap<IncomingMessage, readonly OpenSection[]>();

const sectionsOf = (req: IncomingMessage): readonly OpenSection[] => openSections.get(req) ?? [];

export function addSection(req: IncomingMessage, section: OpenSection): void {
  openSections.set(req, [...sectionsOf(req), section]);
}

export function removeSection(req: IncomingMessage, section: OpenSection): void {
  openSections.set(
    req,
    sectionsOf(req).filter((other) => other !== section),
  );
}

/** The holds of the handlers that are waiting for whatever this request does next, outermost first. */
export function enclosingSections(req: IncomingMessage): OpenSection[] {
  return sectionsOf(req).filter(({ guard, hasRequest }) => hasRequest && !guard.released);
}

/**
 * `guard`, with the fence of the wrapper around it where that one is what protects the data: `guard` has
 * none, or has only a permit's, which says nothing of the order in which the lock was held.
 */
export function withEnclosingFence(req: IncomingMessage, claim: Claim, guard: RequestGuard): RequestGuard {
  const fence = enclosingSections(req).at(-1)?.guard.fence;
  if (fence === undefined || (guard.fence !== undefined && !claim.isPermit)) return guard;
  return {
    fence,
    signal: guard.signal,
    release: () => guard.release(),
    get released() {
      return guard.released;
    },
  };
}

/** Whether waiting for these keys would be waiting for this very request. */
export function heldAround(req: IncomingMessage, { source, keys }: Claim): boolean {
  const held = new Set(
    enclosingSections(req).flatMap(({ claim }) => (claim.source === source ? claim.keys : [])),
  );
  return keys.some((key) => held.has(key));
}

/**
 * The guard that this request's handler runs under: the innermost, if wrappers are nested, with the
 * fence of the nearest Redis lock. It is `undefined` outside `exclusive` and `limited`, and once their
 * hold has ended.
 *
 * @example
 * await store.write(record, { fence: guardOf(req)?.fence });
 */
export function guardOf(req: IncomingMessage): RequestGuard | undefined {
  if (typeof req !== 'object' || !req) throw badArgument('req', 'a request', req);
  return sectionsOf(req).at(-1)?.guard;
}
