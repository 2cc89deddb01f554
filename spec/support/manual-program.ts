// Runs one code block of the manual, and compares what it does with what the page says that it does.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { pathToFileURL } from 'node:url';
import ts from 'typescript';
import type { Block } from '../../scripts/support/manual.js';

/** Something that a page says, beside what happened. */
export interface Mismatch {
  where: string;
  page: string;
  actual: string;
}

interface LogCall {
  /** Where `console.log` stands in the code. */
  position: number;
  line: number;
  comment: string | undefined;
}

const COMMENT_LINES = /^(?: *\/\/.*\n)+/;
const WHOLE_OUTPUT = /^\/\/ Output:\n((?:\/\/.*\n)*)/m;
const withoutSlashes = (comment: string): string => comment.replace(/^ *\/\/ ?/gm, '').trimEnd();

/** The comment at the end of the line that `offset` is on, or else the comment lines right below it. */
function commentAfter(code: string, offset: number): string | undefined {
  const nextLine = code.indexOf('\n', offset) + 1;
  const atEndOfLine = /\s(\/\/.*)/.exec(code.slice(offset, nextLine))?.[1];
  const comment = atEndOfLine ?? COMMENT_LINES.exec(code.slice(nextLine))?.[0];
  return comment === undefined || WHOLE_OUTPUT.test(comment) ? undefined : withoutSlashes(comment);
}

function logCallsOf({ code, line }: Block): LogCall[] {
  const source = ts.createSourceFile('block.ts', code, ts.ScriptTarget.Latest, true);
  const calls: LogCall[] = [];
  function visit(node: ts.Node): void {
    if (ts.isPropertyAccessExpression(node) && node.getText() === 'console.log') {
      const position = node.getStart();
      calls.push({
        position,
        line: line + 1 + source.getLineAndCharacterOfPosition(position).line,
        comment: commentAfter(code, node.parent.end),
      });
    }
    ts.forEachChild(node, visit);
  }
  visit(source);
  return calls.sort((a, b) => a.position - b.position);
}

/** The target is below that of `tsc --init`, because Node 20 has no `using`. */
export function toJavaScript(code: string): string {
  const compilerOptions = { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ES2022 };
  return ts.transpileModule(code, { compilerOptions }).outputText;
}

/** Makes each `console.log` say which one it is. `manual` is a global of manual-preload.mjs. */
function withReports(code: string, calls: LogCall[]): string {
  const reporting = calls.reduceRight(
    (rest, { position }) =>
      `${rest.slice(0, position)}manual.logAt(${position})${rest.slice(position + 'console.log'.length)}`,
    code,
  );
  return `${reporting}\nmanual.reachedLastLine();\n`;
}

/** Sends each `curl [-X METHOD] URL  # body` of a shell block. With no such line, any answer to `GET /` will do. */
async function tryServer(ports: Map<number, number>, shell: string): Promise<Mismatch[]> {
  const commands = shell.split('\n').filter((line) => line.startsWith('curl '));
  if (commands.length === 0) {
    for (const port of ports.values()) await (await fetch(`http://127.0.0.1:${port}/`)).arrayBuffer();
  }
  const mismatches: Mismatch[] = [];
  for (const command of commands) {
    const parts = /^curl (?:-X (\w+) )?'?(?:http:\/\/)?localhost:(\d+)([^\s']*)'?(?: +# (.*))?$/.exec(
      command,
    );
    if (!parts) throw new Error(`Not of the form "curl [-X METHOD] localhost:PORT/path  # body": ${command}`);
    const [, method = 'GET', portOnPage, path, body] = parts;
    const port = ports.get(Number(portOnPage));
    if (!port) throw new Error(`The program does not listen on the port of: ${command}`);
    const response = await fetch(`http://127.0.0.1:${port}${path}`, { method });
    const answer = (await response.text()).trimEnd();
    if (body === undefined ? !response.ok : answer !== body) {
      const actual = body === undefined ? `status ${response.status}` : answer;
      mismatches.push({ where: command, page: body ?? 'a success', actual });
    }
  }
  return mismatches;
}

export interface RunOptions {
  /** Where to write the program. */
  file: string;
  env?: Record<string, string>;
  /** For a server, the shell block that follows it. */
  shell?: string;
}

export async function runBlock(block: Block, { file, env, shell = '' }: RunOptions): Promise<Mismatch[]> {
  const calls = logCallsOf(block);
  writeFileSync(file, toJavaScript(withReports(block.code, calls)));
  const preload = pathToFileURL('spec/support/manual-preload.mjs').href;
  const child = spawn(process.execPath, ['--import', preload, file], {
    env: { ...process.env, ...env, FORCE_COLOR: '0' },
    stdio: ['ignore', 'pipe', 'pipe', 'pipe'],
    timeout: 45_000,
    killSignal: 'SIGKILL',
  });
  const ended = Promise.all([text(child.stdout!), text(child.stderr!), once(child, 'close')]);

  const isServer = block.info === 'ts server';
  const printed: { position: number; text: string }[] = [];
  const ports = new Map<number, number>();
  let hasReachedLastLine = false;
  let requests: Promise<Mismatch[]> | undefined;
  createInterface(child.stdio[3] as Readable).on('line', (line) => {
    const event = JSON.parse(line);
    if (event.type === 'printed') printed.push(event);
    if (event.type === 'listening') ports.set(event.portOnPage, event.port);
    if (event.type === 'reachedLastLine') hasReachedLastLine = true;
    if (isServer && hasReachedLastLine && ports.size > 0 && !requests) {
      requests = tryServer(ports, shell)
        .catch((error) => [{ where: 'the server', page: 'answers', actual: String(error) }])
        .finally(() => child.kill('SIGTERM'));
    }
  });
  const [stdout, stderr, [code, signal]] = await ended;

  const wasStoppedHere = requests !== undefined && signal === 'SIGTERM';
  if (code !== 0 && !wasStoppedHere) {
    return [{ where: 'the exit', page: 'code 0', actual: `${signal ?? `code ${code}`}\n${stdout}${stderr}` }];
  }
  if (isServer && !requests) return [{ where: 'the server', page: 'listens', actual: 'never listened' }];

  const comparisons: Mismatch[] = [];
  for (const { position, line, comment } of calls) {
    const lines = printed.filter((event) => event.position === position).map((event) => event.text);
    if (comment !== undefined)
      comparisons.push({ where: `line ${line}`, page: comment, actual: lines.join('\n') });
  }
  const wholeOutput = WHOLE_OUTPUT.exec(block.code)?.[1];
  if (wholeOutput !== undefined) {
    comparisons.push({ where: 'Output:', page: withoutSlashes(wholeOutput), actual: stdout });
  }
  return [
    ...comparisons.filter(({ page, actual }) => page !== actual.trimEnd()),
    ...((await requests) ?? []),
  ];
}
