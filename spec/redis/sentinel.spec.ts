import { describe, expect, test } from '@jest/globals';
import { LeaseLostError, RedisKeyedMutex } from '../../lib/redis/index.js';
import { deferred } from '../support/async.js';
import { createDocumentedUser, useEverything } from './support/acl.js';
import { type Flavor, host, sentinelFlavors } from './support/clients.js';
import { testContract } from './support/contract.js';
import { SentinelSet } from './support/deployments.js';
import { LockLoad } from './support/load.js';
import { Relay } from './support/relay.js';
import { describeRedis, failure, Rig, until } from './support/rig.js';

const isIoredis = ({ name }: Flavor) => name.startsWith('ioredis');

const mutexes = (rig: Rig, flavors: Flavor[], options?: object) =>
  Promise.all(
    flavors.map(async (flavor) =>
      rig.closing(new RedisKeyedMutex(await rig.client(undefined, {}, flavor), options)),
    ),
  );

async function startLoad(rig: Rig, locks: RedisKeyedMutex[], holdMs: number) {
  const load = new LockLoad(locks, holdMs);
  rig.defer(() => load.stop());
  await load.progress();
  return load;
}

describeRedis('a primary and a replica under three sentinels', () => {
  const set = new SentinelSet();
  // Sentinels take ten seconds to be ready for another failover.
  const secondSet = new SentinelSet();

  describe.each(sentinelFlavors)('through $name', (flavor) => {
    const rig = new Rig(flavor, set);

    testContract(rig);

    test("the manual's ACL user can do everything", async () => {
      const user = await createDocumentedUser(set);
      await useEverything(
        rig,
        await rig.client(undefined, isIoredis(flavor) ? user : { nodeClientOptions: user }),
      );
    });

    test('a release that the client resent is no loss', async () => {
      const relay = rig.closing(await Relay.to(rig.server.port));
      const map = { [`${host}:${rig.server.port}`]: { host, port: relay.port } };
      const client = await rig.client(
        undefined,
        isIoredis(flavor) ? { natMap: map } : { nodeAddressMap: map },
      );
      const locks = rig.closing(new RedisKeyedMutex(client));
      await locks.withLock('warm-up', () => {});
      const before = await rig.scriptCalls();
      expect(await locks.withLock('k', () => (relay.losingReply = true))).toBe(true);
      await rig.idle();
      // On a loaded machine the release resolves before the client has reconnected.
      await until(async () => (await rig.scriptCalls()) - before >= 3);
      expect((await rig.scriptCalls()) - before).toBe(3);
    });
  });

  describe('a planned failover under load', () => {
    const rig = new Rig(sentinelFlavors[0], set);

    test('loses the last grants, and tells the holder of each that overlapped', async () => {
      const load = await startLoad(rig, await mutexes(rig, sentinelFlavors, { lease: 2000 }), 20);
      const [holders, successor] = [await mutexes(rig, sentinelFlavors), await rig.locks()];
      const finish = deferred();
      const doomed: Promise<unknown>[] = [];
      await set.failOver(async () => {
        await set.stopReplication();
        doomed.push(...holders.map((locks, key) => failure(locks.withLock(key, () => finish.promise))));
        await Promise.all(holders.map((locks, key) => locks.tryLock(key)));
      });
      // Its client follows the failover before those of the other package do.
      await Promise.all(holders.map((_locks, key) => successor.lock(key)));
      finish.resolve();
      expect(await Promise.all(doomed)).toEqual(holders.map(() => expect.any(LeaseLostError)));
      await load.progress();
      await load.stop();
      const isReported = ({ error }: { error?: Error }) => error instanceof LeaseLostError;
      expect(load.overlaps.filter((pair) => !pair.some(isReported))).toEqual([]);
    }, 120_000);
  });

  describe('a planned failover under load, with writes paused first', () => {
    const rig = new Rig(sentinelFlavors[0], secondSet);

    test('loses nothing, through all clients at once', async () => {
      const load = await startLoad(rig, await mutexes(rig, sentinelFlavors), 2);
      await secondSet.failOver(() => rig.admin.call('CLIENT', 'PAUSE', 60_000, 'WRITE'));
      await load.progress();
      await load.stop();
      const { overlaps, staleFences, errors } = load;
      expect({ overlaps, staleFences, errors }).toEqual({ overlaps: [], staleFences: [], errors: [] });
    }, 120_000);
  });
});
