// Runs a recipe of docs/fetch-services.md, as it stands on that page.
import { transformSync } from 'esbuild';
import * as unpark from '../../../lib/index.js';
import { blocksOf, readPage } from '../../../scripts/support/manual.js';

const PAGE = 'docs/fetch-services.md';

const AsyncFunction = (async () => {}).constructor as FunctionConstructor;

function codeUnder(heading: string) {
  const line = readPage(PAGE).split('\n').indexOf(`## ${heading}`);
  if (line < 0) throw new Error(`${PAGE} has no heading "${heading}"`);
  const { code } = blocksOf(PAGE).find((block) => block.line > line)!;
  // Imports become calls of `require`, and exports become properties, so that it can run as a function's body.
  return transformSync(code, { loader: 'ts' })
    .code.replace(/^import (.+) from (".+");$/gm, 'const $1 = require($2);')
    .replace(/^export const (\w+) =/gm, 'const $1 = exports.$1 =');
}

/**
 * Gives the recipe's exports. Its requests go to `send`, except those to example.com, which show how to call it.
 * `packages` gives what each of its other imports gets.
 */
export async function loadRecipe(heading: string, send: typeof fetch, packages: Record<string, unknown>) {
  const fetch: typeof send = async (input, init) =>
    String(input).includes('.example.com/') ? Response.json({}) : send(input, init);
  const throttleFetch = (options: unpark.RatedFetchOptions) => unpark.throttleFetch({ fetch, ...options });
  const exports: Record<string, any> & { api: typeof send } = {} as never;
  const require = (name: string) => (name === 'unpark' ? { ...unpark, throttleFetch } : packages[name]);
  await new AsyncFunction('require', 'exports', codeUnder(heading))(require, exports);
  return exports;
}
