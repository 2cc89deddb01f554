import { describe, expect, it } from '@jest/globals';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { exclusive, limited, whenIdle } from '../../lib/express/index.js';
import { KeyedMutex, Semaphore, TimeoutError } from '../../lib/index.js';
import { describeRedis, Rig } from '../redis/support/rig.js';
import { elapse, fakeClock, manualHandlers, onEachExpress, settle, until } from './harness.js';
import { compileScript, recipesUnder } from './recipes.js';

/** Starts a `whenIdle`, and gives a function that says whether it has resolved. */
function watchIdle() {
  let isIdle = false;
  void whenIdle().then(() => (isIdle = true));
  return async () => (await settle(), isIdle);
}

onEachExpress('whenIdle', (newSite) => {
  it('waits for a handler whose client has gone, which server.close does not', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    site.app.use(exclusive(promising));
    await (await site.send()).drop();
    await new Promise((resolve) => site.server.close(resolve));
    const isIdle = watchIdle();
    expect(await isIdle()).toBe(false);
    calls[0]!.resolve();
    expect(await isIdle()).toBe(true);
  });

  it('waits for the holders and waiters of every wrapper', async () => {
    const site = newSite();
    const { promising, calls } = manualHandlers();
    const semaphore = new Semaphore(0);
    site.app.get('/a', exclusive(), promising).get('/b', limited(promising, { semaphore }));
    for (const path of ['/a', '/b']) await site.send(path);
    const isIdle = watchIdle();
    await calls[0]!.answer();
    expect(await isIdle()).toBe(false);
    semaphore.addPermits(1);
    expect(await isIdle()).toBe(false);
    await calls[1]!.answer();
    expect(await isIdle()).toBe(true);
  });

  it('resolves only after a slow lock has answered the release', async () => {
    fakeClock();
    const site = newSite();
    const local = new Semaphore(1);
    const withPermit = (fn: any) => local.withPermit(fn).then(() => new Promise((go) => setTimeout(go, 50)));
    site.app.use(limited({ semaphore: { withPermit } }), (_req, res) => res.end());
    await site.send();
    const isIdle = watchIdle();
    expect(await isIdle()).toBe(false);
    await elapse(50);
    expect(await isIdle()).toBe(true);
  });

  it('does not count a request that was refused, left the queue or had a bad key', async () => {
    const site = newSite();
    const locks = new KeyedMutex<string>();
    using _outside = await locks.lock('a');
    site.app.use(exclusive({ locks, maxWaiters: 1, key: (req) => req.query.key as string }));
    const leaver = await site.send('/?key=a');
    for (const path of ['/?key=a', '/']) await site.send(path);
    await leaver.drop();
    expect({ errors: site.errors.length, isIdle: await watchIdle()() }).toEqual({ errors: 2, isIdle: true });
  });

  it('takes a timeout and a signal', async () => {
    const site = newSite();
    site.app.use(exclusive(), () => {});
    await site.send();
    await expect(whenIdle({ timeout: 0 })).rejects.toThrow(TimeoutError);
    await expect(whenIdle({ timeout: 1 })).rejects.toThrow('waiting for the Express routes to be idle');
    await expect(whenIdle({ signal: AbortSignal.abort('stop') })).rejects.toBe('stop');
  });
});

describe('whenIdle, given bad options', () => {
  it('rejects', () => expect(whenIdle(5 as any)).rejects.toThrow(/options must be an options object, got 5/));
});

describeRedis("the manual's shutdown, in a process with balances and locks on Redis", () => {
  const rig = new Rig();
  const ACCOUNTS = ['a', 'b', 'c', 'd', 'e', 'f'];

  /** A transfer from `slow` stays half done until well after the server has closed. */
  const TRANSFER = `
    import { once } from 'node:events';
    import { setTimeout as delay } from 'node:timers/promises';
    const transfer = async (from, to) => {
      await redis.set('balance:' + from, Number(await redis.get('balance:' + from)) - 1);
      if (from === 'slow') await once(server, 'close');
      await delay(from === 'slow' ? 200 : 5);
      await redis.set('balance:' + to, Number(await redis.get('balance:' + to)) + 1);
    };`;
  const ANNOUNCE = "server.once('listening', () => console.log(server.address().port));";

  it('cuts no transfer at SIGTERM, and leaves no lock, under load from clients that leave', async () => {
    const recipe = recipesUnder('Shutting down')[0]!.replace('listen(3000)', "listen(0, '127.0.0.1')");
    const script = await compileScript([TRANSFER, recipe, ANNOUNCE]);
    const env = {
      ...process.env,

      REDIS_URL: `redis://127.0.0.1:${rig.server.port}`,
    };
    const child = spawn(process.execPath, ['--input-type=module', '--eval', script], { env });
    rig.defer(() => child.kill('SIGKILL'));
    const [exit, stderr] = [once(child, 'close'), child.stderr.toArray()];
    const port = Number(String(await once(child.stdout, 'data')));

    const agent = new Agent({ keepAlive: true });
    const pay = (from: string, to: string) => {
      const path = `/accounts/${from}/pay/${to}`;
      const sent = request({ host: '127.0.0.1', port, method: 'POST', path, agent }).end();
      const status = new Promise<number | undefined>((resolve) => {
        sent.on('response', (response) => resolve(response.resume().statusCode));
        sent.on('error', () => resolve(undefined));
      });
      return { status, leave: () => sent.destroy() };
    };
    const statuses: (number | undefined)[] = [];
    const clients = Array.from({ length: 12 }, async (_, client) => {
      for (let turn = client; child.exitCode === null && child.signalCode === null; turn++) {
        const { status, leave } = pay(ACCOUNTS[turn % 6]!, ACCOUNTS[(turn + 1 + (client % 5)) % 6]!);
        if (turn % 3 === 0) setTimeout(leave, turn % 7);
        statuses.push(await status);
        if (!statuses.at(-1)) await new Promise((resolve) => setTimeout(resolve, 10));
      }
    });

    const slow = pay('slow', 'payee');
    while ((await rig.admin.get('balance:slow')) === null) await settle();
    slow.leave();
    await until(() => statuses.filter(Boolean).length >= 30);
    child.kill('SIGTERM');
    const [code, signal] = await exit;
    await Promise.all(clients);
    agent.destroy();

    const balances = await rig.admin.mget([...ACCOUNTS, 'slow', 'payee'].map((name) => `balance:${name}`));
    expect({
      exit: { code, signal, stderr: (await stderr).join('') },
      answers: [...new Set(statuses.filter(Boolean))],
      moneyMadeOrLost: balances.reduce((sum: number, balance: string | null) => sum + Number(balance), 0),
      payee: balances.at(-1),
      locksLeft: await rig.admin.keys('unpark:v1:lock:{unpark}:*'),
    }).toEqual({
      exit: { code: 0, signal: null, stderr: '' },
      answers: [204],
      moneyMadeOrLost: 0,
      payee: '1',
      locksLeft: [],
    });
  });
});
