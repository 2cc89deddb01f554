// docs/production.md shows parts of examples/gateway, and names the command that runs it.
import { describe, expect, it } from '@jest/globals';
import { readdirSync } from 'node:fs';
import { blocksOf, readPage } from '../../scripts/support/manual.js';
import { runExample } from '../support/child.js';
import { describeWithRedis } from './support.js';

const PAGE = 'docs/production.md';
const SERVICE = 'examples/gateway/service';
const withoutIndents = (code: string) => code.replace(/^ +/gm, '');

describe(PAGE, () => {
  const excerpts = blocksOf(PAGE).filter(({ info }) => info !== 'sh');

  it.each(excerpts)('quotes the service word for word at line $line', ({ code }) => {
    const [, file, quoted] = /^\/\/ service\/(\S+)\n([^]+)/.exec(code) ?? [];
    expect(withoutIndents(readPage(`${SERVICE}/${file}`))).toContain(withoutIndents(quoted!));
  });

  it('links to every file of the service', () => {
    expect(
      readdirSync(SERVICE).filter((file) => !readPage(PAGE).includes(`(../${SERVICE}/${file})`)),
    ).toEqual([]);
  });
});

describeWithRedis('npm run gateway', () => {
  it('finds that everything held, and exits by itself', async () => {
    const { code, stdout, stderr } = await runExample('gateway/main.ts');
    expect({ code, stderr, failed: stdout.match(/^FAILED.*\n.*/gm) }).toEqual({
      code: 0,
      stderr: '',
      failed: null,
    });
    expect(stdout).toMatch(/^held +Money is conserved$/m);
  });
});
