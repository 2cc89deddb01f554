// Runs the service in service/ as two processes under load, sends them SIGTERM, and prints what held.
// Start it with `npm run gateway`. docs/production.md walks through the service.
import { setTimeout as sleep } from 'node:timers/promises';
import { hasRedisServer, INSTALL_HINT } from '../redis-bank/redis-server.js';
import { checkRecords } from './trial/checks.js';
import { Deployment } from './trial/deployment.js';
import { Load, OPENING_BALANCES } from './trial/load.js';
import { NORMAL_DELAY } from './trial/model-api.js';
import { collectRecords } from './trial/records.js';

if (!hasRedisServer()) {
  console.error(`This example needs redis-server. ${INSTALL_HINT}`);
  process.exit(1);
}

const deployment = new Deployment(OPENING_BALANCES);
const load = new Load(deployment);

async function askQuietly(times: number): Promise<void> {
  for (let asked = 0; asked < times; asked++) await Promise.all([load.askAsQuietTenant(), sleep(700)]);
}

try {
  await deployment.start();
  console.log('Two gateway processes are running. Three tenants flood them, and one asks now and then.\n');
  // While the model is slow, the caps limit the load: first acme's own, and then the model's.
  deployment.model.delay = 50;
  load.flood('acme');
  await sleep(1000);
  load.flood('birch');
  load.flood('cedar');
  await askQuietly(2);
  // While it is fast, the token rates do.
  deployment.model.delay = NORMAL_DELAY;
  await askQuietly(3);

  await deployment.terminateGateways();
  await load.stop();

  const checks = checkRecords(await collectRecords(deployment, load.exchanges));
  for (const { claim, held, measured } of checks) {
    console.log(`${held ? 'held  ' : 'FAILED'}  ${claim}\n          ${measured}`);
  }
  if (checks.some(({ held }) => !held)) {
    for (const { stderr } of deployment.gateways) process.stderr.write(stderr);
    process.exitCode = 1;
  }
} finally {
  await Promise.all([load.stop(), deployment.stop()]);
}
