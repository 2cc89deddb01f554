// Runs the service as a child process, on a free loopback port.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const SERVER = fileURLToPath(new URL('../service/server.ts', import.meta.url));

export class GatewayProcess {
  /** Empty until it listens. */
  url = '';
  stderr = '';
  readonly listening: Promise<void>;
  /** Resolves with the exit code, or null after a kill. */
  readonly exited: Promise<number | null>;
  wasKilled = false;
  readonly #child: ChildProcess;

  constructor(env: Record<string, string>) {
    const child = spawn(process.execPath, ['--import', 'tsx', SERVER], {
      env: { ...process.env, ...env, LISTEN_HOST: '127.0.0.1', PORT: '0' },
    });
    this.#child = child;
    child.stderr.on('data', (chunk) => (this.stderr += chunk));
    const kill = (): boolean => child.kill('SIGKILL');
    process.on('exit', kill);
    this.exited = once(child, 'close').then(() => {
      process.off('exit', kill);
      return child.exitCode;
    });
    this.listening = new Promise((resolve, reject) => {
      createInterface(child.stdout).once('line', (line) => {
        this.url = line.replace('Listening on ', '');
        resolve();
      });
      this.exited.then(() => reject(new Error(`The gateway did not start:\n${this.stderr}`)), reject);
    });
  }

  async kill(): Promise<void> {
    if (this.#child.kill('SIGKILL')) this.wasKilled = true;
    await this.exited;
  }

  /** Sends SIGTERM, and waits for the exit. A process that hangs is ended, and then has no exit code. */
  async terminate(): Promise<void> {
    this.#child.kill('SIGTERM');
    const timer = setTimeout(() => this.#child.kill('SIGKILL'), 15_000);
    await this.exited;
    clearTimeout(timer);
  }
}
