// Installs, all outside the checkout, so that nothing resolves through its node_modules by accident.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { homedir, tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from './run.js';

/** A new folder that goes when the process ends. */
export function scratchFolder(parent: string = tmpdir()): string {
  const folder = mkdtempSync(join(parent, 'unpark-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Builds and packs as `npm publish` would, and gives the path of the tarball. */
export async function pack(): Promise<string> {
  const folder = scratchFolder();
  await run('npm', ['pack', '--pack-destination', folder]);
  return join(folder, readdirSync(folder)[0]!);
}

/** Makes `project` an empty project with `spec` as its one dependency, and gives its path. */
export async function install(
  spec: string,
  flags: string[] = [],
  project = scratchFolder(),
): Promise<string> {
  writeFileSync(join(project, 'package.json'), '{ "private": true }\n');
  await run('npm', ['install', '--no-audit', '--no-fund', '--prefer-offline', ...flags, spec], {
    cwd: project,
  });
  return project;
}

const toolCache = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'unpark-tools');

/** The folder of a package that only the release checks need. These are too big to be dev dependencies. */
export async function tool(name: string, version: string): Promise<string> {
  const project = join(toolCache, `${name.replace('/', '+')}@${version}`);
  if (!existsSync(project)) {
    mkdirSync(toolCache, { recursive: true });
    // Moved into place only when whole, so that an interrupted download is not taken for an install.
    renameSync(await install(`${name}@${version}`, ['--ignore-scripts'], scratchFolder(toolCache)), project);
  }
  return join(project, 'node_modules', name);
}
