// The manual's recipes, as they are printed, each against its framework in a process of its own.
import { describe, expect, it } from '@jest/globals';
import { runScript } from '../support/child.js';
import { compileScript, recipesUnder } from './recipes.js';

const NEST_APP = `
  import { Controller, Get, Param, Post, StreamableFile, UseGuards, UseInterceptors } from '@nestjs/common';
  import { NestFactory } from '@nestjs/core';
  const serve = async (module, controller) =>
    (await (await NestFactory.create({ module, controllers: [controller] }, { logger: false })).init()).getHttpServer();`;

/** Makes `server` of a framework's recipes. */
const SERVERS = {
  Fastify: 'await app.ready(); const { server } = app;',
  Koa: 'app.silent = true; const server = http.createServer(app.callback());',
  Hono: `import { createAdaptorServer } from '@hono/node-server';
    asBody = (stream) => ReadableStream.from(stream);
    const server = createAdaptorServer(app.onError((_error, c) => c.body(null, 500)));`,
  NestJS: `${NEST_APP}
    @Controller()
    class Accounts {
      @Post('accounts/:id/pay') pay(@Param('id') id: string) { return pay(id); }
      @Get('export') async export() { return new StreamableFile(await openExport()); }
    }
    const server = await serve(AccountsModule, Accounts);`,
};

const NEST_WITH_USERS = `${NEST_APP}
  const signIn = { canActivate(context) {
    const req = context.switchToHttp().getRequest();
    req.user = { id: req.params.id };
    return true;
  } };
  @Controller()
  @UseGuards(signIn)
  @UseInterceptors(OneAtATimeForEachUser)
  class Accounts {
    @Post('accounts/:id/pay') pay(@Param('id') id: string) { return pay(id); }
  }
  const server = await serve(class App {}, Accounts);`;

const PRELUDE = `
  import { once } from 'node:events';
  import http from 'node:http';
  import { PassThrough } from 'node:stream';
  import { setImmediate as nextTurn } from 'node:timers/promises';
  const started = [];
  const pay = (id) => new Promise((resolve) => started.push({ id, finish: () => resolve('paid ' + id) }));
  const openExport = () => new Promise((resolve) => {
    const stream = new PassThrough();
    stream.write('first ');
    started.push({ stream, open: () => resolve(asBody(stream)) });
  });
  let asBody = (stream) => stream;
  // The recipes wait for 5 s. Here that time passes when the script says so.
  const waits = new Set();
  const realSetTimeout = setTimeout;
  globalThis.setTimeout = (ring, ms, ...rest) => {
    const timer = realSetTimeout(ring, ms, ...rest);
    if (ms > 4900 && ms <= 5001) waits.add({ timer, ring });
    return timer;
  };
  const endLastWait = () => {
    const { timer, ring } = [...waits].at(-1);
    clearTimeout(timer);
    ring();
  };`;

const CLIENT = `
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const settle = async () => { for (let turn = 0; turn < 10; turn++) await nextTurn(); };
  async function send(method, path) {
    const request = http.request({ host: '127.0.0.1', port: server.address().port, method, path, agent: false });
    const response = new Promise((resolve) => request.on('response', (answer) => resolve(answer.on('error', () => {}))));
    request.on('error', () => {}).end();
    const [{ socket }] = await once(server, 'request');
    await settle();
    const leave = async () => {
      request.destroy();
      await new Promise((resolve) => socket.once('close', resolve));
      await settle();
    };
    return { leave, response, text: async () => (await (await response).toArray()).join('') };
  }`;

const PAYMENTS = `
  const post = (id) => send('POST', '/accounts/' + id + '/pay');
  const steps = [];
  const note = async () => (await settle(), steps.push(started.map(({ id }) => id).join('')));
  const [holder, leaver, last, other] = [await post('a'), await post('a'), await post('a'), await post('b')];
  await note();
  await leaver.leave();
  await holder.leave();
  await note();
  for (const call of started) call.finish(), await note();
  const seen = { steps, answers: [await last.text(), await other.text()] };`;

const PAYMENTS_SEEN = { steps: ['ab', 'ab', 'aba', 'aba', 'aba'], answers: ['paid a', 'paid b'] };

const LATE_PAYMENT = `
  const [first, late] = [await post('c'), await post('c')];
  endLastWait();
  seen.statusAfterWait = (await late.response).statusCode;
  await late.text();
  started.at(-1).finish();
  await first.text();`;

const DOWNLOADS = `
  const get = () => send('GET', '/export');
  const seen = {};
  const [cancelled, complete] = [await get(), await get()];
  for (const call of started) call.open();
  await Promise.all([cancelled.response, complete.response]);
  const late = await get();
  seen.whileTwoStream = started.length;
  endLastWait();
  seen.statusAfterWait = (await late.response).statusCode;
  await late.text();

  await (await get()).leave();
  const [impatient, fourth, fifth] = [await get(), await get(), await get()];
  await cancelled.leave();
  seen.afterCancel = started.length;
  await impatient.leave();
  seen.whileItsHandlerRuns = started.length;
  started[2].open();
  await settle();
  seen.afterItsHandler = started.length;
  started[1].stream.end('last');
  seen.body = await complete.text();
  await settle();
  seen.afterComplete = started.length;
  for (const call of started.slice(3)) call.stream.end(), call.open();
  await Promise.all([fourth.text(), fifth.text()]);`;

async function run(recipe: string, server: string, clients: string) {
  const script = [
    PRELUDE,
    recipe,
    server,
    CLIENT,
    clients,
    'console.log(JSON.stringify(seen)); server.close();',
  ];
  const { code, stdout, stderr } = await runScript(await compileScript(script));
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  return JSON.parse(stdout);
}

describe.each(Object.entries(SERVERS))('the recipes for %s', (framework, server) => {
  const [lock, second] = recipesUnder(framework);

  it.concurrent(
    'run one key at a time, wait for a handler whose client left, and skip a waiter that left',
    async () => {
      expect(await run(lock!, server, PAYMENTS)).toEqual(PAYMENTS_SEEN);
    },
  );

  it.concurrent(
    'hold a cap over a streamed body, answer 503, and release after a cancelled download',
    async () => {
      expect(await run(framework === 'NestJS' ? lock! : second!, server, DOWNLOADS)).toEqual({
        whileTwoStream: 2,
        statusAfterWait: 503,
        afterCancel: 3,
        whileItsHandlerRuns: 3,
        afterItsHandler: 4,
        body: 'first last',
        afterComplete: 5,
      });
    },
  );
});

it.concurrent("NestJS's interceptor gives a lock to each user that a guard signs in", async () => {
  const seen = await run(recipesUnder('NestJS')[1]!, NEST_WITH_USERS, PAYMENTS + LATE_PAYMENT);
  expect(seen).toEqual({ ...PAYMENTS_SEEN, statusAfterWait: 503 });
});
