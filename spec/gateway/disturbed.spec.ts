// One run of examples/gateway under load, in which one thing after another goes wrong. The tests are its stages, so
// they must run in order.
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { MODEL, PLANS } from '../../examples/gateway/service/plans.js';
import { checkRecords } from '../../examples/gateway/trial/checks.js';
import { Deployment, LEASE, MODEL_TIMEOUT } from '../../examples/gateway/trial/deployment.js';
import { type Exchange, Load, OPENING_BALANCES } from '../../examples/gateway/trial/load.js';
import { NORMAL_DELAY } from '../../examples/gateway/trial/model-api.js';
import { collectRecords, readAccounts, type Records } from '../../examples/gateway/trial/records.js';
import { describeWithRedis, until } from './support.js';

describeWithRedis('the gateway under load', () => {
  let deployment: Deployment;
  let load: Load;
  let records: Records;
  let leftByCrashes: string[];

  beforeAll(async () => {
    deployment = new Deployment(OPENING_BALANCES);
    load = new Load(deployment);
    await deployment.start();
  });

  afterAll(() => Promise.all([load.stop(), deployment.stop()]));

  /** Gives a function that lists the requests that are open now, or are sent from now on. */
  function fromNowOn() {
    const ended = new Set(load.exchanges.filter(({ outcome }) => outcome !== 'open'));
    return (outcome: string) =>
      load.exchanges.filter((exchange) => exchange.outcome === outcome && !ended.has(exchange));
  }

  /** Slows the model until a reply has just begun, so that the next disturbance is sure to interrupt one. */
  async function duringAReply(disturb: (reply: Exchange) => Promise<void> | void) {
    deployment.model.delay = 100;
    const slowSince = performance.now();
    const reply = await until('a reply has just begun', () => {
      const notBefore = Math.max(slowSince, performance.now() - 300);
      const ids = deployment.model.calls
        .filter(({ startedAt }) => startedAt > notBefore)
        .map((call) => call.requestId);
      return load.exchanges.find(
        ({ outcome, tokensReceived, requestId = '' }) =>
          outcome === 'open' && tokensReceived > 0 && ids.includes(requestId),
      );
    });
    await disturb(reply);
    deployment.model.delay = NORMAL_DELAY;
    await until('that reply has ended', () => reply.outcome !== 'open');
    return reply;
  }

  async function expectQuietTenantToBeServed() {
    expect((await load.askAsQuietTenant()).outcome).toBe('served');
  }

  async function untilEveryPermitIsInUse() {
    deployment.model.delay = 80;
    await until('every permit is in use', () => deployment.model.runningCount >= MODEL.concurrency);
    deployment.model.delay = NORMAL_DELAY;
  }

  it.each([
    { what: 'a wrong API key', key: 'wrong', body: '{"prompt":"Hi","maxTokens":10}', status: 401 },
    { what: 'broken JSON', key: 'key-of-dune', body: '{', status: 400 },
    { what: 'a missing prompt', key: 'key-of-dune', body: '{"maxTokens":10}', status: 400 },
    { what: 'too many tokens', key: 'key-of-dune', body: '{"prompt":"Hi","maxTokens":150}', status: 400 },
    { what: 'a large body', key: 'key-of-dune', body: JSON.stringify(['x'.repeat(11_000)]), status: 413 },
  ])('answers $what with $status', async ({ key, body, status }) => {
    const response = await fetch(`${deployment.liveGateways[0]!.url}/v1/chat`, {
      method: 'POST',
      headers: { authorization: `Bearer ${key}`, 'content-type': 'application/json' },
      body,
    });
    expect({ status: response.status, body: await response.json() }).toEqual({
      status,
      body: { error: status === 401 ? 'unauthorized' : 'bad_request', message: expect.any(String) },
    });
  });

  it("lets one tenant fill its plan's cap, and three fill the model's", async () => {
    deployment.model.delay = 50;
    load.flood('acme');
    await until('acme is at its cap', () => deployment.model.runningCount >= PLANS.pro.concurrency);
    load.flood('birch');
    load.flood('cedar');
    await untilEveryPermitIsInUse();
  });

  it('sheds the noisy tenants, and serves the quiet one', async () => {
    const since = fromNowOn();
    await until(
      'requests are shed and served',
      () => since('busy').length > 0 && since('served').length >= 35,
    );
    await expectQuietTenantToBeServed();
    // If the processes did not share the wallet's lock, its fence would be refusing writes.
    expect(since('unavailable').length).toBe(0);
  });

  it('goes on when a process is killed, and with its replacement', async () => {
    const reply = await duringAReply(({ gateway }) => gateway.kill());
    expect(reply.outcome).toBe('cut_off');
    await Promise.all([expectQuietTenantToBeServed(), deployment.startGateway()]);
  });

  it('answers 503 while Redis is down for longer than a lease, and goes on after its restart', async () => {
    const reply = await duringAReply(async () => {
      const since = fromNowOn();
      // The replies in progress then outlast their leases, unless they were almost done.
      deployment.model.delay = LEASE / 2;
      await deployment.killRedis();
      await sleep(LEASE);
      await until('a request has been refused', () => since('unavailable').length > 0);
      await deployment.startRedis();
    });
    expect(['served', 'unavailable']).toContain(reply.outcome);

    const restartedAt = load.exchanges.length;
    const serves = (gateway: unknown) =>
      load.exchanges.slice(restartedAt).some((next) => next.gateway === gateway && next.outcome === 'served');
    await until('both processes serve again', () => deployment.liveGateways.every(serves));
    leftByCrashes = (await readAccounts(deployment)).flatMap(({ reservations }) => Object.keys(reservations));
    await expectQuietTenantToBeServed();
  });

  it('gives up on a model that is too slow', async () => {
    const reply = await duringAReply(async () => {
      const since = fromNowOn();
      deployment.model.delay = MODEL_TIMEOUT * 10;
      await until(
        'as many calls have timed out as can run',
        () => since('model_failed').length >= MODEL.concurrency,
      );
    });
    expect(reply.outcome).toBe('model_failed');
  });

  it('answers 502 while the model fails', async () => {
    const reply = await duringAReply(async () => {
      const since = fromNowOn();
      deployment.model.isFailing = true;
      await until('many calls have failed', () => since('model_failed').length >= 10);
    });
    deployment.model.isFailing = false;
    expect(reply.outcome).toBe('model_failed');
  });

  it('goes on while clients cancel, in the queue and during their replies', async () => {
    const since = fromNowOn();
    // Slow enough that the model is still replying when its client leaves.
    deployment.model.delay = 20;
    load.isCancelling = true;
    await until('many clients have cancelled', () => {
      const duringReply = since('cancelled').filter(({ tokensReceived }) => tokensReceived > 0).length;
      return duringReply >= 10 && since('cancelled').length - duringReply >= 10;
    });
    await expectQuietTenantToBeServed();
    load.isCancelling = false;
  });

  it('has lost no permit through all that', untilEveryPermitIsInUse);

  it('counts its waits, holds and failed waits for Prometheus', async () => {
    const scrape = await (await fetch(`${deployment.liveGateways[0]!.url}/metrics`)).text();
    for (const name of ['chat', 'wallet', 'model', 'model-api']) {
      expect(scrape).toMatch(new RegExp(`^unpark_wait_seconds_count{name="${name}"} [1-9]`, 'm'));
      expect(scrape).toMatch(new RegExp(`^unpark_hold_seconds_count{name="${name}"} [1-9]`, 'm'));
    }
    expect(scrape).toMatch(/^unpark_failed_waits_total{name="chat",reason="timeout"} [1-9]/m);
  });

  it('finishes its replies after SIGTERM, and does not wait for a client that has sent nothing', async () => {
    const { port } = new URL(deployment.gateways.at(-1)!.url);
    const silent = connect(Number(port), '127.0.0.1').resume();
    await once(silent, 'connect');
    let exits: Promise<void> | undefined;
    const reply = await duringAReply(() => {
      exits = deployment.terminateGateways();
    });
    await exits;
    await load.stop();
    expect(reply.outcome).toBe('served');
    records = await collectRecords(deployment, load.exchanges);
  });

  it('has conserved money, kept its caps, and left nothing waiting', () => {
    expect(checkRecords(records, leftByCrashes).filter(({ held }) => !held)).toEqual([]);
  });

  it('has refused the tenant whose money ran out, and no other', () => {
    const refused = records.exchanges.filter(({ outcome }) => outcome === 'no_credit');
    expect(new Set(refused.map(({ tenantId }) => tenantId))).toEqual(new Set(['cedar']));
  });

  it('has logged only the failures of Redis and the model', () => {
    const lines = deployment.gateways.flatMap(({ stderr }) => stderr.split('\n'));
    expect(lines.filter((line) => !/^(Redis: |Model: |$)/.test(line))).toEqual([]);
  });
});
