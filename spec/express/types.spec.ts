// Jest strips types without checking them, so this runs the compiler, on the built declarations.
import { describe, expect, it } from '@jest/globals';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { runScript } from '../support/child.js';

const routes = readFileSync('spec/express/types/routes.ts', 'utf8');

/** Compiles `source` in a process of its own, where the compiler runs several times as fast as under Jest. */
async function compile(source: string, expressTypes: string, compiler = 'typescript') {
  const { stdout, stderr } = await runScript(`
    import ts from ${JSON.stringify(compiler)};
    const file = ${JSON.stringify(resolve('spec/express/types/compiled.ts').replaceAll('\\', '/'))};
    const { options } = ts.convertCompilerOptionsFromJson({
      strict: true, exactOptionalPropertyTypes: true, noUncheckedIndexedAccess: true, module: 'node16',
      lib: ['es2023', 'esnext.disposable'], types: ['node'],
      paths: { express: [${JSON.stringify(resolve('node_modules/@types', expressTypes, 'index.d.ts'))}] },
    }, '.');
    const host = ts.createCompilerHost(options);
    const { readFile } = host;
    host.readFile = (name) => (name === file ? ${JSON.stringify(source)} : readFile(name));
    const program = ts.createProgram([file], options, host);
    const files = program.getSourceFiles();
    const errors = files
      .filter(({ fileName }) => !fileName.includes('node_modules'))
      .flatMap((own) => [...program.getSyntacticDiagnostics(own), ...program.getSemanticDiagnostics(own)])
      .map((error) => ts.formatDiagnostic(error, host));
    console.log(JSON.stringify({ errors, files: files.map(({ fileName }) => fileName) }));
  `);
  expect(stderr).toBe('');
  return JSON.parse(stdout) as { errors: string[]; files: string[] };
}

describe('the types of unpark/express', () => {
  it.concurrent.each(['express', 'express4'])(
    "keep the handler's types with @types/%s",
    async (expressTypes) => {
      const { errors, files } = await compile(`${routes}\nis<string>()(JSON.parse(''));`, expressTypes);
      // The one error is from the line added above, which shows that the assertions can fail.
      expect(errors).toEqual([expect.stringContaining(`(${routes.split('\n').length + 1},`)]);
      expect(files).toContainEqual(expect.stringContaining(`@types/${expressTypes}/index.d.ts`));
    },
  );

  it.concurrent(
    'fall back to the default request type on TypeScript 5.6, which cannot pass on that of the route',
    async () => {
      const { errors } = await compile(
        `import express, { type Request } from 'express';
       import { exclusive, limited } from 'unpark/express';
       express().post('/:id', exclusive(
         limited((req, res) => res.json([req.params.id, req.body.to, req.query.at]), { concurrency: 1 }),
         { key: (req) => req.body.to },
       ));
       express().get('/:id', exclusive((req: Request<{ id: string }>, res) => res.json(req.params.id.trim())));
       express().use('/:id', exclusive({ key: (req) => req.body.to }), limited({ concurrency: 1, key: (req) => req.path }));
       // @ts-expect-error The request is not untyped.
       express().get('/', exclusive((req) => req.missing));`,
        'express',
        './node_modules/@arethetypeswrong/core/node_modules/typescript/lib/typescript.js',
      );
      expect(errors).toEqual([]);
    },
  );

  it.concurrent('report a wrong key at the option, as a wrong key', async () => {
    const calls = [
      "exclusive({ key: (req) => req.get('x-account') })",
      "exclusive({ key: 'id' })",
      'exclusive({ key: (req) => req.params.id })',
      'exclusive((_req, res) => res.end(), { key: async (req) => req.path })',
      'limited({ concurrency: 1, key: (req) => req.query })',
    ];
    const lines = [
      "import express from 'express'; import { exclusive, limited } from 'unpark/express';",
      ...calls.map((call) => `express().use('/:id', ${call});`),
    ];
    const { errors } = await compile(lines.join('\n'), 'express');
    for (const [index, line] of [...lines.entries()].slice(1)) {
      const place = `(${index + 1},${line.indexOf('key:') + 1})`;
      expect(errors.find((error) => error.includes(place))).toMatch(/not assignable to type .*RouteKey/);
    }
    expect(errors.join()).not.toContain('does not exist');
  });

  it.concurrent("need none of Express's types", async () => {
    const { errors, files } = await compile(
      `import type { IncomingMessage, ServerResponse } from 'node:http';
       import { exclusive } from 'unpark/express';
       exclusive((req: IncomingMessage, res: ServerResponse) => res.end(req.url), { key: (req) => req.url ?? '' });`,
      'express',
    );
    expect(errors).toEqual([]);
    expect(files.filter((file) => file.includes('@types/express'))).toEqual([]);
  });
});
