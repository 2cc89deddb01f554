import { execFile } from 'node:child_process';

export interface Exit {
  /** Null if the process had to be killed because it did not end by itself. */
  code: number | null;
  stdout: string;
  stderr: string;
}

/** For a child that reads its heap. V8's background threads would move a reading by some 250 kB. */
export const MEASURE_HEAP = ['--expose-gc', '--single-threaded'];

export function runNode(argv: string[], timeout = 45_000): Promise<Exit> {
  return new Promise((resolve) => {
    const child = execFile(
      process.execPath,
      argv,
      { timeout, killSignal: 'SIGKILL' },
      (_error, stdout, stderr) => resolve({ code: child.exitCode, stdout, stderr }),
    );
  });
}

/** Runs an ES module in a real process, where `import ... from 'unpark'` gives the built package. */
export const runScript = (source: string, flags: string[] = []) =>
  runNode([...flags, '--input-type=module', '--eval', source]);

/** Runs `examples/<file>`. */
export const runExample = (file: string) => runNode(['--import', 'tsx', `examples/${file}`]);
