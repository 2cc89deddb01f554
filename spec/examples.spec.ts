import { describe, expect, it } from '@jest/globals';
import { existsSync, readdirSync } from 'node:fs';
import { runExample } from './support/child.js';

const withOwnSpec = ['demo', 'gateway', 'redis-bank'];

const examples = readdirSync('examples')
  .filter((name) => !withOwnSpec.includes(name))
  .map((name) => (name.endsWith('.ts') ? name : `${name}/main.ts`))
  .filter((file) => existsSync(`examples/${file}`));

describe('an example passes its own assertions and exits by itself', () => {
  it.each(examples)('%s', async (file) => {
    const { code, stdout, stderr } = await runExample(file);
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    expect(stdout).not.toBe('');
  });
});
