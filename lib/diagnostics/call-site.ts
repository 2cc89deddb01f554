// Stacks are read as text, at once. A stack that has not been formatted keeps every receiver on it alive,
// and only the text has been through the source maps.

/** Enough to get past this library's frames and a wrapper's. The cost is linear in it. */
const DEPTH = 14;

const OWN_FILE = /(?:diagnostics[\\/]call-site\.[jt]s|diagnostics\.cjs):\d+:\d+$/;

/** The frames above this one, innermost first, in V8's format or that of Firefox and Safari. */
function stackFrames(): string[] {
  const { stackTraceLimit } = Error;
  // Reflect, because assignment throws where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', DEPTH);
  const { stack } = new Error();
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  return String(stack)
    .split('\n')
    .filter((line) => /:\d+:\d+\)?$/.test(line));
}

function locationOf(frame: string): string {
  return frame.endsWith(')')
    ? frame.slice(frame.indexOf(' (') + 2, -1)
    : frame.replace(/^\s*at (async )?|^[^@]*@/, '');
}

/** The `file:line:column` of the user's code that called into a primitive of this kind. */
export function callSite(kind: string): string | undefined {
  const frames = stackFrames();
  const own = locationOf(frames[0] ?? '');
  const libraryRoot = own.replace(OWN_FILE, '');
  // Bundled into the application, the library has no folder of its own, and only method names tell.
  const outside =
    libraryRoot === own
      ? frames.slice(frames.findLastIndex((frame) => frame.includes(`${kind}.`)) + 1 || Infinity)
      : frames.filter((frame) => !frame.includes(libraryRoot));
  const sites = outside.map(locationOf).filter((site) => !site.startsWith('node:'));
  const site = sites.find((site) => !site.includes('node_modules')) ?? sites[0];
  // A slice of a string keeps the whole stack in memory, and a copy does not.
  return site?.split('').join('');
}
