// The TypeScript projects in which the installed declarations must compile, with skipLibCheck off.
import assert from 'node:assert/strict';
import { copyFileSync, mkdtempSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tool } from '../support/install.js';
import { root, run } from '../support/run.js';

export interface TypeProject {
  compiler: '5.4' | 'current';
  resolution: keyof typeof resolutions;
  /** Libs beyond es2022. */
  libs: ('dom' | 'esnext.disposable')[];
  nodeTypes: boolean;
}

const resolutions = {
  node16: { module: 'node16', extensions: ['mts', 'cts'] },
  bundler: { module: 'esnext', extensions: ['ts'] },
  node10: { module: 'commonjs', extensions: ['ts'] },
};

export const typeProjects: TypeProject[] = [
  { compiler: '5.4', resolution: 'node16', libs: [], nodeTypes: true },
  { compiler: '5.4', resolution: 'node10', libs: [], nodeTypes: true },
  { compiler: '5.4', resolution: 'node16', libs: [], nodeTypes: false },
  { compiler: '5.4', resolution: 'bundler', libs: [], nodeTypes: false },
  { compiler: '5.4', resolution: 'node16', libs: ['dom'], nodeTypes: false },
  { compiler: 'current', resolution: 'bundler', libs: ['dom'], nodeTypes: false },
  { compiler: 'current', resolution: 'bundler', libs: ['dom', 'esnext.disposable'], nodeTypes: true },
];

export function titleOf({ compiler, resolution, libs, nodeTypes }: TypeProject): string {
  const globals = ['es2022', ...libs, ...(nodeTypes ? ['@types/node'] : [])];
  return `types in TypeScript ${compiler}, ${resolution} resolution, with only ${globals.join(' + ')}`;
}

/** Compiles the user modules that `project` can hold, in a new folder of `installed`. */
export async function compile(project: TypeProject, installed: string): Promise<void> {
  const { compiler, resolution, libs, nodeTypes } = project;
  const { module, extensions } = resolutions[resolution];
  const folder = mkdtempSync(join(installed, 'types-'));
  const sources = {
    portable: true,
    web: nodeTypes || libs.includes('dom'),
    server: nodeTypes,
    using: libs.includes('esnext.disposable'),
  };
  for (const [name] of Object.entries(sources).filter(([, fits]) => fits)) {
    for (const extension of extensions) {
      copyFileSync(join(import.meta.dirname, `${name}.ts`), join(folder, `${name}.${extension}`));
    }
  }
  const compilerOptions = {
    strict: true,
    exactOptionalPropertyTypes: true,
    skipLibCheck: false,
    skipDefaultLibCheck: true,
    declaration: true,
    emitDeclarationOnly: true,
    outDir: 'out',
    target: 'es2022',
    module,
    moduleResolution: resolution,
    lib: ['es2022', ...libs],
    // Where Node's types are to be had, unpark/express must ask for them itself.
    types: [],
    typeRoots: nodeTypes ? [join(root, 'node_modules/@types')] : [],
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify({ compilerOptions }));

  const typescript =
    compiler === '5.4' ? await tool('typescript', '5.4.5') : join(root, 'node_modules/typescript');
  const loaded = await run(process.execPath, [join(typescript, 'bin/tsc'), '--listFiles'], { cwd: folder });
  assert.equal(loaded.includes('@types/node/'), nodeTypes, "whether Node's types were loaded");
  assert.equal(loaded.includes('lib.dom.d.ts'), libs.includes('dom'), "whether the DOM's types were loaded");
}
