// A user's module in a project that has the web's globals, from the DOM's types or from Node's.
import { Mutex, throttleFetch } from 'unpark';

export const politeFetch: typeof fetch = throttleFetch({ fetch });
export const status: Promise<number> = new Mutex().withLock(
  async ({ signal }) => (await politeFetch('/', { signal })).status,
  { signal: new AbortController().signal },
);

// @ts-expect-error It takes what fetch takes, and no more.
void throttleFetch()(1);
