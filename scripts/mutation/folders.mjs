import { readdirSync, readFileSync } from 'node:fs';

/** Each folder of lib/ that is mutated, with the folders of spec/ that must kill its mutants. */
export const SPECS_OF = {
  core: ['core', 'locks', 'queues', 'barriers', 'limits', 'futures'],
  locks: ['locks', 'core'],
  queues: ['queues'],
  barriers: ['barriers'],
  futures: ['futures'],
  limits: ['limits'],
  fetch: ['fetch'],
  express: ['express'],
};

/** A child process loads the built package, which has no mutant in it. */
const startsProcesses = (file) => /support\/child\.js|node:child_process/.test(readFileSync(file, 'utf8'));

export const specFilesOf = (folder) =>
  SPECS_OF[folder]
    .flatMap((area) => readdirSync(`spec/${area}`, { recursive: true }).map((file) => `spec/${area}/${file}`))
    .filter((file) => file.endsWith('.spec.ts') && !file.endsWith('.slow.spec.ts') && !startsProcesses(file));
