// Add up a directory tree with at most four tasks at work. Under a plain limiter of four, parents that wait
// for their children would fill every slot, and the walk would never end.
import assert from 'node:assert/strict';
import { mkdir, mkdtemp, readdir, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ForkJoinPool, type ForkJoinTask } from 'unpark';

const sizeOf =
  (path: string) =>
  async (task: ForkJoinTask): Promise<number> => {
    const stats = await stat(path);
    if (!stats.isDirectory()) return stats.size;
    const names = await readdir(path);
    const sizes = await task.invokeAll(names.map((name) => sizeOf(join(path, name))));
    return sizes.reduce((sum, size) => sum + size, 0);
  };

/** Makes a binary tree with a file of ten bytes in each directory. */
async function plant(path: string, depth: number): Promise<void> {
  await mkdir(path, { recursive: true });
  await writeFile(join(path, 'file'), '0123456789');
  if (depth > 0) for (const name of ['a', 'b']) await plant(join(path, name), depth - 1);
}

const root = await mkdtemp(join(tmpdir(), 'walk-'));
try {
  await plant(root, 6);
  const pool = new ForkJoinPool({ parallelism: 4 });
  const bytes = await pool.invoke(sizeOf(root), { timeout: 30_000 });
  console.log(`${bytes} bytes, with ${pool.stealCount} tasks stolen between workers`);
  assert.equal(bytes, 127 * 10);
} finally {
  await rm(root, { recursive: true });
}
