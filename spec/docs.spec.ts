// A ```ts block in the manual is a whole program. It is compiled under the options of `tsc --init`, and run. Its `fetch`
// gets a small JSON answer from any host under example.com, and REDIS_URL names a real server.
//
// - A comment after a `console.log`, on its line or right below it, is exactly what that call prints.
// - The comment lines under `// Output:` are all that the program prints, in order.
// - A word after `ts` changes how the block is run. A `ts server` must listen. It is sent the `curl` commands of the
//   ```sh block that follows it, and then SIGTERM.
//
// To check one page: MANUAL_PAGE=docs/locks.md npm test -- spec/docs.spec.ts
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, normalize, resolve } from 'node:path';
import { hasRedisServer, type RedisServer, startRedisServer } from '../examples/redis-bank/redis-server.js';
import { createLimiter } from '../lib/index.js';
import {
  anchorsOf,
  type Block,
  blocksOf,
  linksOf,
  pagesIn,
  readPage,
  resolves,
} from '../scripts/support/manual.js';
import { runNode } from './support/child.js';
import { type Mismatch, runBlock, toJavaScript } from './support/manual-program.js';

const RUN = ['ts', 'ts server', 'ts jest'];
/** `npm run check:tools` runs the one for workerd. */
const ONLY_COMPILED = ['ts workerd', 'ts no-run'];
const TSC = resolve('node_modules/typescript/bin/tsc');

const pages = process.env.MANUAL_PAGE?.split(',').map(normalize) ?? pagesIn('.');
const blocks = pages.flatMap(blocksOf);
const compiled = blocks.filter(({ info }) => [...RUN, ...ONLY_COMPILED].includes(info));

let folder: string;
let project: string;
const nameOf = ({ page, line }: Block) => `${page.replace(/[\\/]/, '-')}-${line}`;
const madeUp = (page: string, code: string, info = 'ts'): Block => ({ page, line: 0, info, code });

beforeAll(() => {
  folder = fs.mkdtempSync(join(tmpdir(), 'unpark-docs-'));
  project = join(folder, 'project');
  fs.mkdirSync(join(project, 'node_modules'), { recursive: true });
  fs.symlinkSync(resolve('node_modules'), join(folder, 'node_modules'), 'junction');
  fs.symlinkSync(resolve('.'), join(project, 'node_modules/unpark'), 'junction');
  fs.writeFileSync(join(project, 'package.json'), JSON.stringify({ type: 'module' }));
});

afterAll(() => fs.rmSync(folder, { recursive: true, force: true }));

describe('the code in the manual compiles', () => {
  const mistakes = madeUp(
    'mistakes',
    "import { Mutex } from 'unpark';\nnew Mutex().unlock();\nnew Array<Mutex>()[0].tryLock();\n",
  );
  let errors: string[];

  beforeAll(async () => {
    for (const block of [...compiled, mistakes]) {
      // The padding makes an error's line number that of the page.
      fs.writeFileSync(join(project, `${nameOf(block)}.ts`), '\n'.repeat(block.line) + block.code);
    }
    execFileSync(process.execPath, [TSC, '--init'], { cwd: project });
    const { stdout, stderr } = await runNode(
      [TSC, '--project', project, '--types', 'node', '--noEmit'],
      110_000,
    );
    expect(stderr).toBe('');
    errors = stdout.split(/\n(?=\S)/).map((error) => error.replace(/^\S*project\//, ''));
  }, 120_000);

  it('under the options of tsc --init, against the built types', () => {
    expect(errors.filter((error) => !error.startsWith('mistakes-'))).toEqual([]);
  });

  it('where a wrong call and an unchecked index do not', () => {
    expect(errors.filter((error) => error.startsWith('mistakes-'))).toEqual([
      expect.stringMatching(/\(2,.*'unlock'/),
      expect.stringMatching(/\(3,.*possibly 'undefined'/),
    ]);
  });

  it('and no block escapes by its label', () => {
    const escaped = blocks.filter(
      (block) => /^([cm]?[jt]sx?|javascript|typescript)\b/i.test(block.info) && !compiled.includes(block),
    );
    expect(escaped.map(({ page, line, info }) => `${page}:${line} ${info}`)).toEqual([]);
  });
});

describe('the code in the manual does what its page says', () => {
  const canRunRedis = !!process.env.CI || hasRedisServer();
  const runnable = compiled.filter(
    ({ info, code }) => RUN.includes(info) && (canRunRedis || !code.includes('REDIS_URL')),
  );
  // The one page that is being checked may have no code.
  if (process.env.MANUAL_PAGE && runnable.length === 0) return;
  let redis: RedisServer | undefined;

  async function runUnderJest(block: Block, file: string): Promise<Mismatch[]> {
    fs.writeFileSync(file, toJavaScript(block.code));
    const config = JSON.stringify({ rootDir: project, transform: {}, testRegex: `${nameOf(block)}\\.js$` });
    const jest = ['--experimental-vm-modules', 'node_modules/jest/bin/jest.js', '--no-watchman'];
    const { code, stderr } = await runNode([...jest, '--config', config]);
    return code === 0 ? [] : [{ where: 'Jest', page: 'passes', actual: stderr }];
  }

  function run(block: Block): Promise<Mismatch[]> {
    const file = join(project, `${nameOf(block)}.js`);
    if (block.info === 'ts jest') return runUnderJest(block, file);
    const next = blocks[blocks.indexOf(block) + 1];
    const shell = next?.page === block.page && next.info === 'sh' ? next.code : '';
    return runBlock(block, { file, shell, env: { REDIS_URL: `redis://127.0.0.1:${redis?.port}` } });
  }

  // Most of a program's time is spent asleep, so each test starts the next two as well.
  const limit = createLimiter(3);
  const runs = new Map<Block, Promise<Mismatch[]>>();
  function mismatchesOf(block: Block): Promise<Mismatch[]> {
    const index = runnable.indexOf(block);
    for (const next of runnable.slice(index, index + 3))
      if (!runs.has(next)) runs.set(next, limit(run, next));
    return runs.get(block)!;
  }

  beforeAll(async () => {
    if (canRunRedis) redis = await startRedisServer();
  });

  afterAll(async () => {
    await limit.whenIdle();
    await redis?.stop();
  });

  for (const block of runnable) {
    it(`${block.page} line ${block.line}`, async () => expect(await mismatchesOf(block)).toEqual([]));
  }
});

describe('a page that is wrong is found out', () => {
  const run = (block: Block, shell = '') =>
    runBlock(block, { file: join(project, `${nameOf(block)}.js`), shell });

  it('by what its program prints', async () => {
    const code = [
      'console.log(1 + 1); // 3',
      'console.log([3]); // [ 3 ]',
      'console.log(',
      "  'a',",
      '); // b',
      '[4, 5].forEach((n) => console.log(n));',
      '// 4',
      '// 6',
      "if (false) console.log('never'); // never",
      '// Output:',
      '// 2',
      '',
    ].join('\n');
    expect(await run(madeUp('prints', code))).toEqual([
      { where: 'line 1', page: '3', actual: '2' },
      { where: 'line 3', page: 'b', actual: 'a' },
      { where: 'line 6', page: '4\n6', actual: '4\n5' },
      { where: 'line 9', page: 'never', actual: '' },
      { where: 'Output:', page: '2', actual: '2\n[ 3 ]\na\n4\n5\n' },
    ]);
  });

  it('by a program that fails', async () => {
    expect(await run(madeUp('fails', "throw new Error('oops');\n"))).toEqual([
      { where: 'the exit', page: 'code 0', actual: expect.stringContaining('oops') },
    ]);
  });

  it('by what its server answers', async () => {
    const code = `import { createServer } from 'node:http';
      createServer((req, res) => res.writeHead(req.url === '/' ? 404 : 200).end(req.method + req.url)).listen(3000);`;
    const shell =
      'curl -X POST localhost:3000/a # POST/a\ncurl localhost:3000/b # GET/c\ncurl localhost:3000/\n';
    expect(await run(madeUp('answers', code, 'ts server'), shell)).toEqual([
      { where: 'curl localhost:3000/b # GET/c', page: 'GET/c', actual: 'GET/b' },
      { where: 'curl localhost:3000/', page: 'a success', actual: 'status 404' },
    ]);
  });

  it('by a server that never listens', async () => {
    expect(await run(madeUp('deaf', '', 'ts server'))).toEqual([
      { where: 'the server', page: 'listens', actual: 'never listened' },
    ]);
  });
});

describe('the links in the manual', () => {
  const { files } = JSON.parse(fs.readFileSync('package.json', 'utf8'));
  const isSound = (link: string, page: string) =>
    resolves(link, page, '.', [...files, 'README.md', 'LICENSE', 'package.json']);

  it.each(pages)('lead to a file and heading that the package ships: %s', (page) => {
    expect(linksOf(readPage(page)).filter((link) => !isSound(link, page))).toEqual([]);
  });

  it('are told from code, and found broken when they are', () => {
    const markdown =
      '# A `b`, c\n[x](a.md#b) `f[0](y)` [z](https://example.com)\n```\n# d\n[v](w)\n```\n## A b c\n';
    expect(linksOf(markdown)).toEqual(['a.md#b']);
    expect(anchorsOf(markdown)).toEqual(['a-b-c', 'a-b-c-1']);
    const links = ['docs/rules.md#time', 'docs/no-such-page.md', '#no-such-heading', 'lib/index.ts'];
    expect(links.filter((link) => isSound(link, 'README.md'))).toEqual(['docs/rules.md#time']);
  });
});
