import { mkdirSync, rmdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf, describeErrno, quote, SdbcError } from '../os/errors.js';
import { findMount, isDeadMount, unmount } from '../os/mount.js';
import { isInside } from '../os/paths.js';

/** Takes away dead mounts, and refuses a mountpoint that has a living FUSE mount. */
export async function clearMountpoint(mountpoint: string, onNotice: (line: string) => void): Promise<void> {
  for (let entry = findMount(mountpoint); entry; entry = findMount(mountpoint)) {
    if (!(await isDeadMount(mountpoint))) {
      const what = entry.isSdbc ? 'is already an sdbc mount' : `already has a mount of type ${quote(entry.type)}`;
      throw new SdbcError(
        'EBUSY',
        `${quote(mountpoint)} is in use: it ${what}; unmount that, or choose another directory`,
      );
    }
    await unmount(mountpoint, { lazy: true });
    onNotice(`removed a dead mount from ${quote(mountpoint)}`);
  }
}

/** Creates the directory if it is missing, and returns the function that undoes that. */
export function makeMountpoint(mountpoint: string): () => void {
  let firstCreated: string | undefined;
  try {
    firstCreated = mkdirSync(mountpoint, { recursive: true });
  } catch (error) {
    const code = codeOf(error);
    const isFile = code === 'EEXIST' || code === 'ENOTDIR';
    const problem = isFile
      ? 'is not a directory; the last argument is the mountpoint'
      : `cannot be created: ${describeErrno(code)}; choose another`;
    throw new SdbcError(isFile ? 'ENOTDIR' : code, `the mountpoint ${quote(mountpoint)} ${problem}`);
  }
  return () => {
    try {
      for (let path = mountpoint; firstCreated && isInside(path, firstCreated); path = dirname(path)) rmdirSync(path);
    } catch {
      // Someone has put something there meanwhile, and it stays.
    }
  };
}
