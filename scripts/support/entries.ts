import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './run.js';

export interface Entry {
  /** What users import: `unpark/express`. */
  specifier: string;
  /** The path of its built declarations. */
  types: string;
}

const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as {
  name: string;
  exports: Record<string, string | { types: { import: string } }>;
};

/** The entries in package.json, the main one first. */
export const entries: Entry[] = Object.entries(manifest.exports).flatMap(([subpath, target]) =>
  typeof target === 'string'
    ? []
    : { specifier: manifest.name + subpath.slice(1), types: join(root, target.types.import) },
);
