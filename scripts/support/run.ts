import { execFile } from 'node:child_process';
import { resolve } from 'node:path';

export const root = resolve(import.meta.dirname, '../..');

/** Runs a program to its end and gives its stdout. A failure carries all that it printed. */
export function run(
  program: string,
  args: string[],
  {
    cwd = root,
    env = {},
    timeout = 600_000,
  }: { cwd?: string; env?: NodeJS.ProcessEnv; timeout?: number } = {},
): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { cwd, env: { ...process.env, ...env }, timeout, maxBuffer: Infinity };
    execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      const ending = error.killed
        ? `did not end within ${timeout} ms`
        : `ended with ${error.code ?? error.signal}`;
      reject(new Error(`${[program, ...args].join(' ')} ${ending}\n${stdout}${stderr}`));
    });
  });
}

/** Prints how one check went. A failure sets the exit code, and lets the other checks go on. */
export async function check(title: string, body: () => unknown): Promise<void> {
  try {
    const detail = await body();
    console.log(`ok    ${title}${typeof detail === 'string' ? `: ${detail}` : ''}`);
  } catch (error) {
    process.exitCode = 1;
    console.log(`FAIL  ${title}\n${(error as Error).message.trimEnd().replace(/^/gm, '      ')}`);
  }
}
