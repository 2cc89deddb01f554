// What each server runtime loads to try unpark/express. It prints the failures and a count, and must end by itself.
import express5 from 'express';
import express4 from 'express4';
import { whenIdle } from 'unpark/express';
import { scenarios } from './express-scenarios.js';
import { Site } from './express-site.js';

async function main(): Promise<void> {
  let passed = 0;
  for (const [version, express] of Object.entries({
    4: express4 as unknown as typeof express5,
    5: express5,
  })) {
    for (const [title, scenario] of Object.entries(scenarios)) {
      const site = new Site(express());
      try {
        await scenario(site).finally(() => site.close());
        await whenIdle({ timeout: 5_000 });
        passed++;
      } catch (error) {
        console.log(`failed on Express ${version}: ${title}: ${String(error)}`);
      }
    }
  }
  console.log(`${passed} scenarios passed`);
}

void main();
