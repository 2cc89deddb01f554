import { execSync } from 'node:child_process';
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';

const modifiedAt = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

/** Child processes and examples load the built package, which must not lag behind the source. */
export default function buildIfStale({ rootDir }) {
  const builtAt = modifiedAt(join(rootDir, 'dist/types/index.d.cts'));
  const sources = readdirSync(join(rootDir, 'lib'), { recursive: true });
  if (sources.some((file) => modifiedAt(join(rootDir, 'lib', file)) > builtAt)) {
    execSync('npm run --silent build', { cwd: rootDir, stdio: 'inherit' });
  }
}
