import { readlink } from 'node:fs/promises';
import { dirname, isAbsolute, join } from 'node:path';

const MAX_SYMLINKS = 40;

/** Whether following an absolute path enters `directory`, which is resolved already. Nothing within it is touched. */
export async function resolvesInto(path: string, directory: string): Promise<boolean> {
  const parts = path.split('/');
  let reached = '/';
  for (let links = 0; parts.length > 0 && links <= MAX_SYMLINKS;) {
    reached = join(reached, parts.shift() as string);
    if (reached === directory) return true;
    const target = await readlink(reached).catch(() => undefined);
    if (target === undefined) continue;
    links++;
    parts.unshift(...target.split('/'));
    reached = isAbsolute(target) ? '/' : dirname(reached);
  }
  return false;
}
