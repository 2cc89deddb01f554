// Three outputs, so that a program never loads two copies of the core:
//   dist/esm    one ES module per source file, for bundlers (whether they meet `import` or `require`) and browsers
//   dist/node   CommonJS, with ES module facades over it, for runtimes that load both kinds side by side
//   dist/types  declarations for CommonJS, with ES module facades over them
import { readFileSync, rmSync } from 'node:fs';
import { dts } from 'rollup-plugin-dts';
import ts from 'typescript';

const input = {
  index: 'lib/index.ts',
  express: 'lib/express/index.ts',
  redis: 'lib/redis/index.ts',
  diagnostics: 'lib/diagnostics/index.ts',
};
const external = (id) => !/^(\.|lib\/|\/|[A-Za-z]:)/.test(id);

const { compilerOptions } = ts.parseConfigFileTextToJson('', readFileSync('tsconfig.json', 'utf8')).config;

/** Strips types file by file. Checking them is the job of `npm run typecheck`. */
const stripTypes = {
  name: 'strip-types',
  resolveId(id, importer) {
    return importer && id.endsWith('.js') ? this.resolve(id.replace(/\.js$/, '.ts'), importer) : null;
  },
  transform: (source, fileName) => ts.transpileModule(source, { compilerOptions, fileName }).outputText,
};

const facades = (extension, sourceFor) => ({
  name: 'facades',
  generateBundle(_options, bundle) {
    for (const chunk of Object.values(bundle).filter(({ isEntry }) => isEntry)) {
      this.emitFile({ type: 'asset', fileName: chunk.name + extension, source: sourceFor(chunk) });
    }
  },
});

rmSync('dist', { recursive: true, force: true });

export default [
  {
    input,
    external,
    plugins: [stripTypes],
    onwarn(warning) {
      if (warning.code !== 'EMPTY_BUNDLE') throw new Error(warning.message);
    },
    output: [
      {
        dir: 'dist/esm',
        format: 'es',
        preserveModules: true,
        entryFileNames: ({ facadeModuleId }) => facadeModuleId.replace(/^.*[\\/]lib[\\/](.*)\.ts$/, '$1.js'),
      },
      {
        dir: 'dist/node',
        format: 'cjs',
        generatedCode: { preset: 'es2015', symbols: false },
        entryFileNames: '[name].cjs',
        chunkFileNames: 'shared-[hash].cjs',
        plugins: [
          facades(
            '.mjs',
            ({ name, exports }) =>
              `import entry from './${name}.cjs';\n\nexport const { ${exports.join(', ')} } = entry;\n`,
          ),
        ],
      },
    ],
  },
  {
    input,
    external,
    plugins: [dts()],
    output: {
      dir: 'dist/types',
      entryFileNames: '[name].d.cts',
      chunkFileNames: 'shared-[hash].d.cts',
      plugins: [facades('.d.mts', ({ name }) => `export * from './${name}.cjs';\n`)],
    },
  },
];
