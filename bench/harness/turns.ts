// A shared machine's speed can drift twofold within seconds. So the contenders of a round are all alive
// at once, each in its own process, and take short turns: drift then slows them all alike.
import { fork, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import type { Figures } from './workload.js';

/** In a contender: lets the others run, and resolves when its turn has come again. */
export async function nextTurn(): Promise<void> {
  process.send!('ready');
  await once(process, 'message');
}

/**
 * In a contender: keeps its main thread on one core, the same for all, because the cores of a virtual
 * machine differ in speed. The compiler's and collector's threads stay free. Without `taskset` it does nothing.
 */
export function pinMainThread(): void {
  spawnSync('taskset', ['--cpu-list', '--pid', '0', String(process.pid)]);
}

/** In a contender: hands in its figures and ends the process. */
export function finish(figures: Figures): void {
  process.send!(figures, () => process.exit(0));
}

/** Starts a process for each command line, gives them turns one at a time, and collects their figures. */
export async function runRound(
  execPath: string,
  commands: [script: string, ...args: string[]][],
): Promise<Figures[]> {
  const players = commands.map(([script, ...args]) => {
    const child = fork(script, args, { execPath, execArgv: ['--expose-gc'] });
    const closed = once(child, 'close');
    const reply = (): Promise<Figures | 'ready'> =>
      Promise.race([
        once(child, 'message').then(([message]) => message as Figures | 'ready'),
        closed.then(([code]) => Promise.reject(new Error(`${args.join(' ')} exited with code ${code}`))),
      ]);
    return { child, closed, reply, figures: undefined as Figures | undefined };
  });
  try {
    await Promise.all(players.map(({ reply }) => reply()));
    while (players.some(({ figures }) => !figures)) {
      for (const player of players.filter(({ figures }) => !figures)) {
        player.child.send('go');
        const message = await player.reply();
        if (message === 'ready') continue;
        player.figures = message;
        await player.closed;
      }
    }
    return players.map(({ figures }) => figures!);
  } finally {
    for (const { child } of players) child.kill();
  }
}
