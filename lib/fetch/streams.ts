// Small helpers for the bodies of requests and responses, whichever kind of stream they are.

/** A web stream, its reader, a Node stream, or a body that is no stream. */
export interface AnyBody extends Partial<Pick<ReadableStream, 'cancel' | 'getReader' | 'locked'>> {
  pipe?: unknown;
  destroy?(): void;
  [Symbol.asyncIterator]?: unknown;
}

export function ignore(): void {}

/** Closes a stream that nobody will read. Other bodies need nothing. */
export function discard(body: AnyBody | null | undefined, reason?: unknown): void {
  body?.cancel?.(reason).catch(ignore);
  body?.destroy?.();
}

const kept = /* @__PURE__ */ new WeakMap<object, object[]>();

/** Keeps `value` from being garbage-collected before `owner`. */
export function keepWith(owner: unknown, value: object): void {
  if (typeof owner !== 'object' || owner === null) return;
  kept.set(owner, [...(kept.get(owner) ?? []), value]);
}

let cleanUps: FinalizationRegistry<() => void> | undefined;

/** Calls `cleanUp`, which must not refer to `target`, some time after `target` has been garbage-collected. */
export function whenCollected(target: object, cleanUp: () => void): void {
  const { navigator } = globalThis as { navigator?: { userAgent?: string } };
  // workerd collects the wrapper of a stream that is still being read, and ends a request's connections itself.
  if (navigator?.userAgent === 'Cloudflare-Workers') return;
  cleanUps ??= new FinalizationRegistry((run) => run());
  cleanUps.register(target, cleanUp);
}
