// A small model of each service's rate limits. Each names the pages that it follows, and what it had to assume.
import { Bucket, FixedWindow, type Meter, MINUTE, SlidingWindow, sum, takeAll } from './meters.js';

export interface Call {
  url: string;
  init: { method: string; body?: string; points?: number };
}

export interface Reply {
  isRefusal: boolean;
  status: number;
  headers?: Record<string, string | number>;
  body?: unknown;
}

export interface Model {
  /** `work` takes as long as the service needs for a request that it accepts. */
  answer(call: Call, work: () => Promise<void>): Promise<Reply>;
  /** The least time in which its limits let all of `calls` start. */
  bestTime(calls: Call[]): number;
}

const seconds = (ms: number) => Math.ceil(ms / 1000);
const fieldsOf = ({ init }: Call) => JSON.parse(init.body ?? '{}');
/** A token is taken to be four characters of the prompt. */
const promptTokens = (call: Call) => Math.ceil(fieldsOf(call).prompt.length / 4);

function goDuration(ms: number) {
  if (ms < 1000) return `${ms}ms`;
  return `${ms < MINUTE ? '' : `${Math.floor(ms / MINUTE)}m`}${(ms % MINUTE) / 1000}s`;
}

function openAiHeaders(buckets: { requests: Bucket; tokens: Bucket }) {
  return Object.fromEntries(
    Object.entries(buckets).flatMap(([unit, bucket]) => [
      [`x-ratelimit-limit-${unit}`, bucket.limit],
      [`x-ratelimit-remaining-${unit}`, Math.max(Math.floor(bucket.left), 0)],
      [`x-ratelimit-reset-${unit}`, goDuration(bucket.resetIn)],
    ]),
  );
}

/**
 * https://docs.github.com/rest/using-the-rest-api/rate-limits-for-the-rest-api: 5,000 requests an hour, the
 * `x-ratelimit-*` headers, and the secondary limits, whose refusal may have no `retry-after`. Search allows 30
 * requests a minute. Assumed: a secondary limit blocks every request for a minute.
 */
export function github({ coreUsed = 0 } = {}) {
  const quotas = { core: new FixedWindow(5000, 60 * MINUTE), search: new FixedWindow(30) };
  const points = new SlidingWindow(900);
  const content = new SlidingWindow(80);
  const resourceOf = ({ url }: Call) => (url.includes('/search/') ? 'search' : 'core');
  const isWrite = ({ init }: Call) => init.method !== 'GET';
  let running = 0;
  let blockedUntil = 0;
  if (coreUsed) quotas.core.take(coreUsed);

  function headersOf(resource: 'core' | 'search') {
    const { limit, left, resetIn } = quotas[resource];
    return {
      'x-ratelimit-limit': limit,
      'x-ratelimit-remaining': left,
      'x-ratelimit-used': limit - left,
      'x-ratelimit-reset': seconds(Date.now() + resetIn),
      'x-ratelimit-resource': resource,
    };
  }

  return {
    /** GitHub also has secondary limits that it does not disclose. */
    block() {
      blockedUntil = Date.now() + MINUTE;
    },
    async answer(call, work) {
      const resource = resourceOf(call);
      const refusal = (message: string) => ({
        isRefusal: true,
        status: 403,
        headers: headersOf(resource),
        body: { message },
      });
      if (quotas[resource].left < 1) return refusal('API rate limit exceeded');
      const costs: [Meter, number][] = [
        [points, isWrite(call) ? 5 : 1],
        [content, isWrite(call) ? 1 : 0],
      ];
      if (Date.now() >= blockedUntil && (running >= 100 || takeAll(...costs) > 0)) this.block();
      if (Date.now() < blockedUntil) return refusal('You have exceeded a secondary rate limit');
      quotas[resource].take(1);
      const headers = headersOf(resource);
      running++;
      await work();
      running--;
      return { isRefusal: false, status: 200, headers };
    },
    bestTime(calls) {
      const searches = calls.filter((call) => resourceOf(call) === 'search').length;
      const writes = calls.filter(isWrite).length;
      return Math.max(
        quotas.search.timeFor(searches),
        quotas.core.timeFor(coreUsed + calls.length - searches),
        points.timeFor(calls.length + 4 * writes),
        content.timeFor(writes),
      );
    },
  } satisfies Model & { block(): void };
}

/**
 * https://developers.openai.com/api/docs/guides/rate-limits: requests and tokens a minute, the headers, and a
 * cost that is the larger of `max_tokens` and an estimate from the characters. A refused request counts too.
 * Assumed: both limits refill evenly, and the headers are those of the time at which the request was counted.
 */
export function openAi({ requestsAMinute = 500, tokensAMinute = 30_000 } = {}): Model {
  const requests = new Bucket(requestsAMinute);
  const tokens = new Bucket(tokensAMinute);
  const costOf = (call: Call) => Math.max(promptTokens(call), fieldsOf(call).max_tokens);
  return {
    async answer(call, work) {
      const isRefusal = takeAll([requests, 1], [tokens, costOf(call)]) > 0;
      if (isRefusal && requests.left >= 1) requests.take(1);
      const headers = openAiHeaders({ requests, tokens });
      if (isRefusal)
        return { isRefusal, status: 429, headers, body: { error: { code: 'rate_limit_exceeded' } } };
      await work();
      return { isRefusal, status: 200, headers };
    },
    bestTime: (calls) => Math.max(requests.timeFor(calls.length), tokens.timeFor(sum(calls.map(costOf)))),
  };
}

/**
 * https://platform.claude.com/docs/en/api/rate-limits: token buckets for requests, input and output; output that
 * counts as what is produced, whatever `max_tokens` is; token figures that are rounded to the nearest thousand;
 * `tokens` as the sum of both; and `retry-after`. Assumed: a request is refused unless its output fits.
 */
export function anthropic({ shareOfMaxTokens = 0.8 } = {}): Model {
  const requests = new Bucket(50);
  const input = new Bucket(30_000);
  const output = new Bucket(8000);
  const outputOf = (call: Call) => Math.ceil(fieldsOf(call).max_tokens * shareOfMaxTokens);
  const thousands = (tokens: number) => Math.round(tokens / 1000) * 1000;

  const announce = (name: string, limit: number, left: number, resetIn: number) => ({
    [`anthropic-ratelimit-${name}-limit`]: limit,
    [`anthropic-ratelimit-${name}-remaining`]: left,
    [`anthropic-ratelimit-${name}-reset`]: new Date(seconds(Date.now() + resetIn) * 1000)
      .toJSON()
      .replace('.000', ''),
  });
  const headers = () => ({
    ...announce('requests', requests.limit, Math.floor(requests.left), requests.resetIn),
    ...announce('input-tokens', input.limit, thousands(input.left), input.resetIn),
    ...announce('output-tokens', output.limit, thousands(output.left), output.resetIn),
    ...announce(
      'tokens',
      input.limit + output.limit,
      thousands(input.left + output.left),
      Math.max(input.resetIn, output.resetIn),
    ),
  });

  return {
    async answer(call, work) {
      const wait = takeAll([requests, 1], [input, promptTokens(call)], [output, outputOf(call)]);
      if (wait > 0)
        return { isRefusal: true, status: 429, headers: { ...headers(), 'retry-after': seconds(wait) } };
      await work();
      return { isRefusal: false, status: 200, headers: headers() };
    },
    bestTime: (calls) =>
      Math.max(
        requests.timeFor(calls.length),
        input.timeFor(sum(calls.map(promptTokens))),
        output.timeFor(sum(calls.map(outputOf))),
      ),
  };
}

/**
 * https://console.groq.com/docs/rate-limits: the request headers are for a day and the token headers for a
 * minute, nothing announces the 30 requests a minute, and only a 429 has `retry-after`.
 * Assumed: the announced limits refill evenly, and a request counts its prompt and `max_tokens`.
 */
export function groq({ tokensAMinute = 30_000 } = {}): Model {
  const requests = new Bucket(1000, 24 * 60 * MINUTE);
  const tokens = new Bucket(tokensAMinute);
  const unannounced = new SlidingWindow(30);
  const costOf = (call: Call) => promptTokens(call) + fieldsOf(call).max_tokens;
  return {
    async answer(call, work) {
      const wait = takeAll([requests, 1], [unannounced, 1], [tokens, costOf(call)]);
      const headers = openAiHeaders({ requests, tokens });
      if (wait > 0)
        return { isRefusal: true, status: 429, headers: { ...headers, 'retry-after': seconds(wait) } };
      await work();
      return { isRefusal: false, status: 200, headers };
    },
    bestTime: (calls) => Math.max(unannounced.timeFor(calls.length), tokens.timeFor(sum(calls.map(costOf)))),
  };
}

/**
 * https://ai.google.dev/gemini-api/docs/rate-limits: requests and input tokens a minute. The wait is a `RetryInfo`
 * in the body, as in google/rpc/error_details.proto of googleapis. Assumed: no header announces anything.
 */
export function gemini({ requestsAMinute = 150 } = {}): Model {
  const requests = new SlidingWindow(requestsAMinute);
  const input = new SlidingWindow(250_000);
  return {
    async answer(call, work) {
      const wait = takeAll([requests, 1], [input, promptTokens(call)]);
      if (wait > 0) {
        const details = [
          { '@type': 'type.googleapis.com/google.rpc.RetryInfo', retryDelay: `${seconds(wait)}s` },
        ];
        return { isRefusal: true, status: 429, body: { error: { status: 'RESOURCE_EXHAUSTED', details } } };
      }
      await work();
      return { isRefusal: false, status: 200 };
    },
    bestTime: (calls) =>
      Math.max(requests.timeFor(calls.length), input.timeFor(sum(calls.map(promptTokens)))),
  };
}

/**
 * https://docs.discord.com/developers/topics/rate-limits: a quota for each route and channel, its headers, and
 * 50 requests a second in all, whose 429 has none of those headers. Assumed: a route allows 5 requests in 5 s.
 */
export function discord(): Model {
  const global = new SlidingWindow(50, 1000);
  const newRoute = () => new FixedWindow(5, 5000);
  const routes = new Map<string, FixedWindow>();
  const routeOf = ({ url, init }: Call) => `${init.method} ${/channels\/\d+/.exec(url)}`;
  return {
    async answer(call, work) {
      const refusal = (wait: number, scope: string, headers: object) => ({
        isRefusal: true,
        status: 429,
        headers: { ...headers, 'retry-after': seconds(wait), 'x-ratelimit-scope': scope },
        body: { retry_after: wait / 1000, global: scope === 'global' },
      });
      const globalWait = takeAll([global, 1]);
      if (globalWait > 0) return refusal(globalWait, 'global', { 'x-ratelimit-global': 'true' });
      const route = routes.get(routeOf(call)) ?? newRoute();
      routes.set(routeOf(call), route);
      const wait = takeAll([route, 1]);
      const headers = {
        'x-ratelimit-limit': route.limit,
        'x-ratelimit-remaining': route.left,
        'x-ratelimit-reset': (Date.now() + route.resetIn) / 1000,
        'x-ratelimit-reset-after': route.resetIn / 1000,
        'x-ratelimit-bucket': call.init.method,
      };
      if (wait > 0) return refusal(wait, 'user', headers);
      await work();
      return { isRefusal: false, status: 200, headers };
    },
    bestTime(calls) {
      const names = calls.map(routeOf);
      const busiest = Math.max(...names.map((name) => names.filter((each) => each === name).length));
      return Math.max(global.timeFor(calls.length), newRoute().timeFor(busiest));
    },
  };
}

/**
 * https://shopify.dev/docs/apps/build/apis/graphql-admin/rate-limits: a bucket that restores 100 points a second,
 * must hold a query's requested cost, refunds what the query did not use, and is reported under `extensions`.
 * Assumed: it holds 1,000 points, a query requests twice what it uses, and a refusal is a 200 with `THROTTLED`.
 */
export function shopify({ pointsASecond = 100 } = {}): Model {
  const bucket = new Bucket(1000, (1000 / pointsASecond) * 1000);
  const actualCostOf = (call: Call): number => fieldsOf(call).variables.first;
  return {
    async answer(call, work) {
      const requestedQueryCost = 2 * actualCostOf(call);
      const extensions = (actualQueryCost: number | null) => ({
        cost: {
          requestedQueryCost,
          actualQueryCost,
          throttleStatus: {
            maximumAvailable: bucket.limit,
            currentlyAvailable: Math.floor(bucket.left),
            restoreRate: pointsASecond,
          },
        },
      });
      if (takeAll([bucket, requestedQueryCost]) > 0) {
        const errors = [{ message: 'Throttled', extensions: { code: 'THROTTLED' } }];
        return { isRefusal: true, status: 200, body: { errors, extensions: extensions(null) } };
      }
      await work();
      bucket.take(actualCostOf(call) - requestedQueryCost);
      return {
        isRefusal: false,
        status: 200,
        body: { data: {}, extensions: extensions(actualCostOf(call)) },
      };
    },
    bestTime: (calls) => bucket.timeFor(sum(calls.map(actualCostOf))),
  };
}
