import { readlink } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';

const MAX_SYMLINKS = 40;

/** Of paths that are resolved already. A directory is inside itself. */
export function isInside(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory.endsWith('/') ? directory : `${directory}/`);
}

/** The name by which a `/proc/PID/fd/N` link's file was last known. It may have lost that name, or only seem to have. */
export function lastNameIn(linkTarget: string): string {
  return linkTarget.replace(/ \(deleted\)$/, '');
}

/** Nothing if it is no link. Most are none, and node:fs/promises would capture a stack to say so. */
function targetOf(path: string): Promise<string | undefined> {
  if (path === '/' || path.includes('\0')) return Promise.resolve(undefined);
  return new Promise((resolve) => readlink(path, (error, target) => resolve(error ? undefined : target)));
}

/** Whether following an absolute path enters one of `places`, which are resolved already. Nothing in them is touched. */
export async function resolvesInto(path: string, ...places: string[]): Promise<boolean> {
  const parts = path.split('/');
  let reached = '/';
  for (let links = 0; parts.length > 0 && links <= MAX_SYMLINKS;) {
    reached = join(reached, parts.shift() as string);
    if (places.includes(reached)) return true;
    const target = await targetOf(reached);
    if (target === undefined) continue;
    links++;
    parts.unshift(...target.split('/'));
    reached = isAbsolute(target) ? '/' : dirname(reached);
  }
  return false;
}
