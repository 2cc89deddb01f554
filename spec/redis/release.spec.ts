// Processes on versions 0.1.0 and 0.2.0 share their keys with this one. What is in recorded/ was taken from those builds,
// and must never be changed to make a spec pass.
import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { portOf } from '../../lib/core/source.js';
import * as current from '../../lib/redis/index.js';
import * as scripts from '../../lib/redis/scripts.js';
import { deferred } from '../support/async.js';
import { describeRedis, Rig, until } from './support/rig.js';
import { transcribe } from './support/transcript.js';

const HOUR = 3_600_000;
const recorded = (name: string, version = '0.1.0') =>
  JSON.parse(readFileSync(`spec/redis/recorded/${name}-${version}.json`, 'utf8'));
const releasedLines = { '0.1.0': recorded('scripts'), '0.2.0': recorded('scripts', '0.2.0') };
const released = (name: string, version: keyof typeof releasedLines = '0.1.0'): string =>
  releasedLines[version][name].join('\n');

describeRedis('beside earlier versions', () => {
  const rig = new Rig();
  const run = (script: string, keys: string[], ...args: (string | number)[]): Promise<any> =>
    rig.admin.eval(script, keys.length, ...keys, ...args);

  /** The messages that a process of that version, which calls itself "old", is sent. */
  async function oldInbox() {
    const messages: string[] = [];
    const subscriber = await rig.client();
    await subscriber
      .on('message', (_: string, text: string) => messages.push(text))
      .subscribe('unpark:v1:wake:old');
    return messages;
  }

  test('the same calls leave the same keys, and send the same messages', async () => {
    expect(await transcribe(current, rig.server.port)).toEqual(recorded('lines'));
  });

  test('on one lock, each excludes and wakes the other', async () => {
    const keys = ['unpark:v1:lock:{unpark}:k'];
    const relay = await rig.relay();
    const [locks, messages] = [await rig.locks({ lease: HOUR }, relay.port), await oldInbox()];
    const oldFence = await run(released('JOIN'), keys, 'old:1:1:1:0', HOUR, 1);
    expect(await locks.tryLock('k')).toBeUndefined();
    const waiting = locks.lock('k');
    await rig.subscribed(2);
    expect(await run(released('JOIN'), keys, 'old:2:1:1:0', HOUR, 1)).toBeLessThan(0);

    // With replies held back, only a message can wake it.
    const gate = deferred();
    relay.replyGate = gate.promise;
    expect(await run(released('LEAVE'), keys, 'old:1:1:1:0')).toBe(1);
    const guard = await waiting;
    gate.resolve();
    expect(guard.fence).toBeGreaterThan(oldFence);
    expect(await run(released('RENEW'), keys, HOUR, 'old:2:1:1:0')).toEqual([expect.any(Number), 0]);

    await guard.release();
    await until(() => messages.length > 0);
    const [ticket, fence] = messages[0]!.split(' ');
    expect([ticket, Number(fence) > guard.fence]).toEqual(['old:2:1:1:0', true]);
    expect(await run(released('LEAVE'), keys, ticket!)).toBe(1);
    expect(await rig.keys()).toEqual([]);
  });

  test('on one rate, each counts the grants of the other', async () => {
    const keys = ['unpark:v1:rate:{api}'];
    const rate = await rig.rate({ limit: 3, interval: HOUR });
    expect(await run(released('JOIN'), keys, `old:1:2:3:${HOUR}`, 10_000, 0)).toBeGreaterThan(0);
    await run(released('SPEND'), keys, `old:1:2:3:${HOUR}`);
    expect([await rate.tryAcquire({ weight: 2 }), await rate.tryAcquire()]).toEqual([false, true]);
    expect(await run(released('JOIN'), keys, `old:2:1:3:${HOUR}`, 10_000, 0)).toBeLessThan(0);
  });

  test('a changed cost wakes, holds back and expires for that version too', async () => {
    const keys = ['unpark:v1:rate:{api}'];
    const [rate, messages] = [await rig.rate({ limit: 10, interval: HOUR }), await oldInbox()];
    const used = async () => 0 - Number(await rig.admin.zscore(keys[0]!, 'used'));
    const grant = await portOf(rate)!.ask({
      weight: 10,
      signal: new AbortController().signal,
      onQueued() {},
    });
    grant.start();
    expect(await run(released('JOIN'), keys, `old:1:4:10:${HOUR}`, 10_000, 1)).toBeLessThan(0);
    grant.setCost(2);
    await until(() => messages[0]?.startsWith('old:1:'));
    grant.setCost(25);
    await until(async () => (await used()) === 29);
    expect(await run(released('JOIN'), keys, `old:2:1:10:${HOUR}`, 10_000, 0)).toBeLessThan(0);

    const ours = (await rig.members()).find((member) => member.endsWith(`:25:10:${HOUR}`))!;
    await rig.admin.zadd(keys[0]!, 1e15, ours);
    expect(await run(released('JOIN'), keys, `old:3:6:10:${HOUR}`, 10_000, 0)).toBeGreaterThan(0);
    expect(await used()).toBe(10);
  });

  test.each([
    ['locks', 1, 0],
    ['a semaphore', 4, 0],
    ['a rate', 4, 2 * HOUR],
  ])(
    '%s: any mix of the scripts of all versions leaves what those of 0.1.0 alone would',
    async (_kind, limit, linger) => {
      const step = fc.record({
        action: fc.constantFrom('wait', 'wait', 'try', 'resend', 'renew', 'leave', 'expire', 'spend'),
        keys: fc.constantFrom(...(limit === 1 ? [['a'], ['b'], ['a', 'b']] : [['a']])),
        weight: fc.integer({ min: limit === 1 ? 1 : 0, max: limit }),
        pick: fc.nat(),
        version: fc.constantFrom(...(['current', 'current', '0.1.0', '0.2.0'] as const)),
      });
      const lineOf = async (key: string) => {
        const members = (await rig.admin.zrange(key, '0', '-1')).sort();
        const scores = await Promise.all(members.map((member) => rig.admin.zscore(key, member).then(Number)));
        return members.map((member, index) => {
          const score = scores[index]!;
          return `${member} ${score < 1e15 ? score : Math.round((score / 1000 - Date.now()) / HOUR)}`;
        });
      };
      for (const steps of fc.sample(fc.array(step, { minLength: 30, maxLength: 30 }), {
        seed: 15,
        numRuns: 8,
      })) {
        const calls: { ticket: string; keys: string[] }[] = [];
        for (const [serial, { action, keys, weight, pick, version }] of steps.entries()) {
          const isFirst = action === 'wait' || action === 'try' || calls.length === 0;
          if (isFirst) calls.push({ ticket: `c:${serial}:${weight}:${limit}:${linger}`, keys });
          const call = calls[isFirst ? calls.length - 1 : pick % calls.length]!;
          for (const side of ['released', 'mixed']) {
            const script = (name: 'JOIN' | 'RENEW' | 'LEAVE' | 'SPEND') =>
              side === 'released'
                ? released(name)
                : version === 'current'
                  ? scripts[name]
                  : released(name, version);
            const redisKeys = call.keys.map((key) => `${side}:${key}`);
            if (action === 'expire') {
              for (const key of redisKeys) await rig.admin.zadd(key, 'XX', 1e15, call.ticket);
              await run(script('RENEW'), redisKeys, HOUR);
            } else if (action === 'renew') await run(script('RENEW'), redisKeys, HOUR, call.ticket);
            else if (action === 'spend' && linger > 0) await run(script('SPEND'), redisKeys, call.ticket);
            else if (action === 'leave' || action === 'spend')
              await run(script('LEAVE'), redisKeys, call.ticket);
            else await run(script('JOIN'), redisKeys, call.ticket, HOUR, action === 'try' ? 0 : 1);
          }
          for (const key of call.keys)
            expect(await lineOf(`mixed:${key}`)).toEqual(await lineOf(`released:${key}`));
        }
        await rig.admin.flushall();
      }
    },
  );
});
