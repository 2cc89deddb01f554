// Stacks are read as text, at once. A stack that has not been formatted keeps every receiver on it alive,
// and only the text has been through the source maps.

/** Enough to get past this library's frames and a wrapper's. The cost is linear in it. */
const DEPTH = 14;

const OWN_FILE = /(?:diagnostics[\\/]call-site\.[jt]s|diagnostics\.cjs):\d+:\d+$/;

function here(): Error {
  const { stackTraceLimit } = Error;
  // Reflect, because assignment throws where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', DEPTH);
  const error = new Error();
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return error;
}

/** Innermost first, in V8's format or that of Firefox and Safari. */
function framesOf({ stack }: Error): string[] {
  return String(stack)
    .split('\n')
    .filter((line) => /:\d+:\d+\)?$/.test(line));
}

function locationOf(frame: string): string {
  return frame.endsWith(')')
    ? frame.slice(frame.indexOf(' (') + 2, -1)
    : frame.replace(/^\s*at (async )?|^[^@]*@/, '');
}

/** The folder of this library's code. Null where that is bundled into the application. */
let libraryRoot: string | null | undefined;

function findLibraryRoot(): string | null {
  const own = locationOf(framesOf(here())[0] ?? '');
  return OWN_FILE.test(own) ? own.replace(OWN_FILE, '') : null;
}

/** The `file:line:column` of the user's code that called into a primitive of this kind, or made `origin`. */
export function callSite(kind: string, origin: Error = here()): string | undefined {
  if (libraryRoot === undefined) libraryRoot = findLibraryRoot();
  const root = libraryRoot;
  const frames = framesOf(origin);
  // With no folder to go by, only method names tell.
  const outside =
    root === null
      ? frames.slice(frames.findLastIndex((frame) => frame.includes(`${kind}.`)) + 1 || Infinity)
      : frames.filter((frame) => !frame.includes(root));
  const sites = outside.map(locationOf).filter((site) => !site.startsWith('node:'));
  const site = sites.find((site) => !site.includes('node_modules')) ?? sites[0];
  // A slice of a string keeps the whole stack in memory, and a copy does not.
  return site?.split('').join('');
}
