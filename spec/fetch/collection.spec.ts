// What shows only in a process of its own: garbage collection, and a clean exit.
import { expect, it } from '@jest/globals';
import { MEASURE_HEAP, runScript } from '../support/child.js';

it('loses no abort and no body to a collection, and no listener stays', async () => {
  const { code, stdout, stderr } = await runScript(
    `import { getEventListeners, once } from 'node:events';
     import { createServer } from 'node:http';
     import { sleep, throttleFetch } from 'unpark';
     const collect = async () => { for (let i = 0; i < 3; i++) await sleep(5).then(gc); };
     const server = createServer((req, res) => req.url === '/open' ? res.write('x') : res.writeHead(400).end('bad'));
     await once(server.listen(0, '127.0.0.1'), 'listening');
     const origin = 'http://127.0.0.1:' + server.address().port;
     const output = [];
     for (const options of [{}, { concurrency: 1 }, { attemptTimeout: 60_000 }]) {
       const controller = new AbortController();
       const request = new Request(origin + '/open', { signal: controller.signal });
       const text = (await throttleFetch(options)(request)).text();
       await collect();
       controller.abort();
       output.push(await text.catch(({ name }) => name));
     }
     const declined = await throttleFetch({ retries: 1, retryIf: () => false })(origin);
     await collect();
     output.push(await declined.text());
     const { signal } = new AbortController();
     await throttleFetch({ attemptTimeout: 60_000 })(origin, { signal }).then((response) => response.text());
     for (let tries = 0; tries < 50 && getEventListeners(signal, 'abort').length; tries++) await collect();
     console.log(JSON.stringify([...output, getEventListeners(signal, 'abort').length]));
     server.close().closeAllConnections();`,
    MEASURE_HEAP,
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(JSON.parse(stdout)).toEqual(['AbortError', 'AbortError', 'AbortError', 'bad', 0]);
});

it("lets the process exit after calls that ignore a mock's Node streams, and after an async key that throws", async () => {
  const exit = await runScript(
    `import { Readable } from 'node:stream';
     import { throttleFetch } from 'unpark';
     const api = throttleFetch({ concurrency: 2, fetch: async () => ({ status: 200, body: Readable.from(['x']) }) });
     const responses = await Promise.all([1, 2, 3, 4].map(() => api('http://a/')));
     const keyed = throttleFetch({ key: async () => { throw new Error('no tenant'); }, fetch: api });
     console.log(responses.length, await keyed('http://a/').catch(({ name }) => name));`,
  );
  expect(exit).toEqual({ code: 0, stdout: '4 TypeError\n', stderr: '' });
});
