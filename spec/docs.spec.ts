// A ```ts block in the manual is a whole program, which is compiled and run. A ```ts no-run block is only compiled.
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import * as fs from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { type Exit, runNode } from './support/child.js';

interface Block {
  page: string;
  /** The line of the opening fence. */
  line: number;
  info: string;
  code: string;
}

const FENCED = /^ *(`{3,})(.*)\n([^]*?)^ *\1 *$/gm;
const read = (page: string) => fs.readFileSync(page, 'utf8').replaceAll('\r\n', '\n');
const proseOf = (markdown: string) => markdown.replace(FENCED, '');

function blocksOf(page: string): Block[] {
  const markdown = read(page);
  return [...markdown.matchAll(FENCED)].map(({ 2: info, 3: code, index }) => ({
    page,
    line: markdown.slice(0, index).split('\n').length,
    info: info!.trim(),
    code: code!,
  }));
}

function linksOf(markdown: string): string[] {
  const prose = proseOf(markdown).replace(/`[^`\n]*`/g, '');
  return [...prose.matchAll(/\]\(([^)\s]+)|^\[[^\]]+\]: *(\S+)|\b(?:src|href)="([^"]+)"/gm)]
    .map((match) => (match[1] ?? match[2] ?? match[3])!)
    .filter((link) => !/^[a-z]+:/.test(link));
}

/** The anchors that GitHub gives to the headings. */
function anchorsOf(markdown: string): string[] {
  const slugs = [...proseOf(markdown).matchAll(/^#+ +(.*?) *$/gm)].map(([, heading]) =>
    heading!
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N}_ -]/gu, '')
      .replaceAll(' ', '-'),
  );
  return slugs.map((slug, index) => {
    const repeats = slugs.slice(0, index).filter((earlier) => earlier === slug).length;
    return repeats ? `${slug}-${repeats}` : slug;
  });
}

function isBroken(page: string, link: string): boolean {
  const [path, anchor] = decodeURI(link).split('#');
  const target = path ? join(dirname(page), path) : page;
  if (!fs.existsSync(target)) return true;
  return !!anchor && target.endsWith('.md') && !anchorsOf(read(target)).includes(anchor);
}

const pages = ['README.md', ...fs.readdirSync('docs').map((name) => `docs/${name}`)].filter(
  (page) => page.endsWith('.md') && fs.existsSync(page),
);
const blocks = pages.flatMap(blocksOf);
const compiled = blocks.filter(({ info }) => info === 'ts' || info === 'ts no-run');

describe('the code in the manual', () => {
  const mistake: Block = {
    page: 'mistake',
    line: 1,
    info: 'ts no-run',
    code: "import { Mutex } from 'unpark';\nnew Mutex().unlock();\n",
  };
  let folder: string;
  let compiler: Exit;
  const nameOf = ({ page, line }: Block) => `${page.replace('/', '-')}-${line}`;

  beforeAll(async () => {
    folder = fs.mkdtempSync(join(tmpdir(), 'unpark-docs-'));
    const project = join(folder, 'project');
    fs.mkdirSync(join(project, 'node_modules'), { recursive: true });
    fs.symlinkSync(resolve('node_modules'), join(folder, 'node_modules'), 'junction');
    fs.symlinkSync(resolve('.'), join(project, 'node_modules/unpark'), 'junction');

    const files = [...compiled, mistake].map((block) => {
      const file = `${nameOf(block)}.ts`;
      // The padding makes an error's line number that of the page.
      fs.writeFileSync(join(project, file), '\n'.repeat(block.line) + block.code);
      return file;
    });
    const compilerOptions = {
      strict: true,
      target: 'es2022',
      module: 'nodenext',
      lib: ['es2023', 'esnext.disposable'],
      types: ['node'],
      skipLibCheck: true,
    };
    fs.writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
    fs.writeFileSync(join(project, 'package.json'), JSON.stringify({ type: 'module' }));
    compiler = await runNode(['node_modules/typescript/bin/tsc', '--project', project], 110_000);
  }, 120_000);

  afterAll(() => fs.rmSync(folder, { recursive: true, force: true }));

  it('has no block that escapes these tests by its label', () => {
    const escaped = blocks.filter(
      (block) => /^([cm]?[jt]sx?|javascript|typescript)\b/i.test(block.info) && !compiled.includes(block),
    );
    expect(escaped.map(({ page, line, info }) => `${page}:${line} ${info}`)).toEqual([]);
  });

  it('compiles against the built types', () => {
    const errors = compiler.stdout.split(/\n(?=\S)/).map((error) => error.replace(/^\S*project\//, ''));
    expect(compiler.stderr).toBe('');
    // The one error is from the block added above, which shows that the compiler has looked.
    expect(errors).toEqual([expect.stringMatching(/^mistake-1\.ts\(3,.*'unlock'/)]);
  });

  it.each(compiled.filter(({ info }) => info === 'ts'))('runs: $page line $line', async (block) => {
    const { code, stderr } = await runNode([join(folder, 'project', `${nameOf(block)}.js`)]);
    // A block may print a warning or an error on purpose, so stderr is shown only beside a failure.
    expect(code === 0 ? 'exited' : `exit code ${code}\n${stderr}`).toBe('exited');
  });
});

describe('the links in the manual', () => {
  it.each(pages)('lead to a file and heading that exist: %s', (page) => {
    expect(linksOf(read(page)).filter((link) => isBroken(page, link))).toEqual([]);
  });

  it('are told from code, and found broken when they are', () => {
    const markdown =
      '# A `b`, c\n[x](a.md#b) `f[0](y)` [z](https://example.com)\n```\n# d\n[v](w)\n```\n## A b c\n';
    expect(linksOf(markdown)).toEqual(['a.md#b']);
    expect(anchorsOf(markdown)).toEqual(['a-b-c', 'a-b-c-1']);
    expect(isBroken(pages[0]!, 'no-such-page.md')).toBe(true);
    expect(isBroken(pages[0]!, '#no-such-heading')).toBe(true);
  });
});
