// What each runtime loads. It prints one line for each scenario, and then must end by itself.
import { scenarios } from './scenarios.js';

const { location, document } = globalThis as { location?: URL; document?: unknown };
const host = document
  ? { origin: location!.origin, asyncContext: false, minified: location!.pathname === '/bundled/' }
  : { origin: process.argv[2]!, asyncContext: true, minified: false };

for (const [title, scenario] of Object.entries(scenarios)) {
  console.log(
    await scenario(host).then(
      () => `passed: ${title}`,
      (error: unknown) => `failed: ${title}: ${String(error)}`,
    ),
  );
}
console.log('finished');
