// Three outputs, so that a program never loads two copies of the core:
//   dist/esm    one ES module per source file, for bundlers (whether they meet `import` or `require`) and browsers
//   dist/node   CommonJS, with ES module facades over it, for runtimes that load both kinds side by side
//   dist/types  declarations for CommonJS, with ES module facades over them
import { readdirSync, readFileSync, rmSync } from 'node:fs';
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

/** Each merges with the real declaration, so the types compile whichever libs a project has. */
const assumedGlobals = `declare global {
    interface SymbolConstructor {
        readonly dispose: unique symbol;
        readonly asyncDispose: unique symbol;
    }
    interface AbortSignal {}
}
`;

/** The classes whose constructor is `@internal`. Without it, each would seem to have a public one. */
function classesMadeInternally() {
  return readdirSync('lib', { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) =>
      ts.createSourceFile(file, readFileSync(`lib/${file}`, 'utf8'), ts.ScriptTarget.Latest, true),
    )
    .flatMap(({ statements }) => statements.filter(ts.isClassDeclaration))
    .filter(({ members }) =>
      members.filter(ts.isConstructorDeclaration).some((node) => ts.isInternalDeclaration(node)),
    )
    .map(({ name }) => name.text);
}

const completeDeclarations = {
  name: 'complete-declarations',
  renderChunk(code) {
    for (const name of classesMadeInternally()) {
      code = code.replace(
        new RegExp(`^declare (abstract )?class ${name}\\b.*\\{$`, 'm'),
        (head, isAbstract) => `${head}\n    ${isAbstract ? 'protected' : 'private'} constructor();`,
      );
    }
    if (/\bAbortSignal\b|\[Symbol\.(dispose|asyncDispose)\]/.test(code)) code += `\n${assumedGlobals}`;
    // TypeScript 6 loads Node's types only on request.
    return code.includes("from 'node:") ? `/// <reference types="node" />\n${code}` : code;
  },
};

rmSync('dist', { recursive: true, force: true });

export default [
  {
    input,
    external,
    plugins: [stripTypes],
    // As `sideEffects` in package.json says. Otherwise a re-export leaves a bare import, of which bundlers warn.
    treeshake: { moduleSideEffects: false },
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
      plugins: [completeDeclarations, facades('.d.mts', ({ name }) => `export * from './${name}.cjs';\n`)],
    },
  },
];
