// The public face of a throttled fetch. call.ts has the steps of one call.
import { IdleWatch } from '../core/idle.js';
import { present } from '../core/present.js';
import { BackOffQueue } from './back-off.js';
import { Call } from './call.js';
import { type FetchInput, OutgoingRequest } from './outgoing-request.js';
import { settingsOf } from './settings.js';
import { THROTTLE } from './throttle-of.js';
import type { Fetch, RatedFetchOptions, Throttle } from './types.js';

/**
 * Makes a `fetch` that stays within a cap on open responses and a rate, waits when the server says so, and retries.
 * `rate: 'auto'` follows the quota that the server announces. A fixed rate should be a little under the
 * server's, since requests can bunch on the network.
 *
 * Cancellation: a queued request obeys `init.signal` or its `Request`'s signal, and is then never sent.
 *
 * @example
 * const api = throttleFetch({ rate: 'auto', retries: 3 });
 * const user = await (await api('https://api.example.com/users/1')).json();
 */
export function throttleFetch<Key = string>(options: RatedFetchOptions<Key> = {}): Fetch {
  const settings = settingsOf(options);
  const { identity, scheduler } = settings;
  const backOffs = new BackOffQueue(identity);
  let runningCalls = 0;
  // A call that has returned may still hold a slot for its body.
  const idle = new IdleWatch(identity, () => runningCalls === 0 && scheduler.active === 0);
  scheduler.addWatcher(idle);

  async function api(input: FetchInput, init?: RequestInit): Promise<Response> {
    runningCalls++;
    try {
      return await new Call(new OutgoingRequest(input, init), settings, backOffs).run();
    } finally {
      runningCalls--;
      idle.reconsider();
    }
  }

  const throttle: Throttle = {
    get activeCount() {
      return scheduler.active;
    },
    get queueLength() {
      return scheduler.pending + backOffs.size;
    },
    cancelWaiters(reason) {
      backOffs.failAll(reason);
      scheduler.cancelWaiters(reason);
    },
    whenIdle: (waitOptions) => idle.wait(waitOptions),
    refresh: (...key) => scheduler.refresh(...key),
  };
  const state = (): object => ({
    name: identity.name,
    activeCount: throttle.activeCount,
    queueLength: throttle.queueLength,
  });
  present(throttle, state, identity.kind);
  present(api, state, identity.kind);
  return Object.defineProperty(api, THROTTLE, { value: throttle });
}
